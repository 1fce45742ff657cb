//! The set-up page, which is served only while there is no config, and writes one.

mod answers;
mod api;
mod gate;
mod line;
mod ports;
mod trials;

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::Context;
use sd_notify::NotifyState;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tracing::info;

use self::gate::Gate;
use self::line::LineWork;
use crate::base::time::{Clock, ms};
use crate::gateway::Signals;
use crate::profile::Profile;

const MAX_CONNECTIONS: usize = 32;

/// Where the page is served, and to whom.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Door {
    pub(crate) listen: SocketAddr,
    /// Home Assistant's proxy, which has logged its users in.
    pub(crate) ingress: Option<IpAddr>,
}

struct Setup {
    path: PathBuf,
    door: Door,
    clock: Clock,
    gate: Mutex<Gate>,
    models: Vec<Arc<Profile>>,
    line: LineWork,
    /// One trial of a broker or a channel at a time.
    trying: tokio::sync::Semaphore,
}

/// Returns once there is a config, whoever wrote it, or when it is told to stop.
pub(crate) async fn serve(path: &Path, door: Door) -> anyhow::Result<()> {
    let mut signals = Signals::catch()?;
    // A reload is no reason to die.
    let _hangups = signal(SignalKind::hangup())?;
    let listener =
        TcpListener::bind(door.listen).await.with_context(|| format!("set-up cannot listen on {}", door.listen))?;
    let door = Door { listen: listener.local_addr()?, ..door };
    let gate = Gate::new(door.ingress)?;
    let host = if door.listen.ip().is_unspecified() {
        format!("THIS-MACHINE:{}", door.listen.port())
    } else {
        door.listen.to_string()
    };
    match gate.code() {
        Some(code) => info!("set-up: open http://{host}/ and enter the code {code}"),
        None => info!("set-up: open the app's page in Home Assistant"),
    }
    let setup = Arc::new(Setup {
        path: path.to_owned(),
        door,
        clock: Clock::start(),
        gate: Mutex::new(gate),
        models: crate::scan::models()?,
        line: LineWork::default(),
        trying: tokio::sync::Semaphore::new(1),
    });
    sd_notify::notify(&[NotifyState::Ready, NotifyState::Status("waiting to be set up")]).ok();
    let config_appears = async {
        while !path.exists() {
            sd_notify::notify(&[NotifyState::Watchdog]).ok();
            tokio::time::sleep(ms(250)).await;
        }
        // The page is told that it is saved before its server goes.
        tokio::time::sleep(ms(500)).await;
    };
    tokio::select! {
        () = signals.stop() => {}
        () = config_appears => info!("set-up: {} is written, and the gateway starts from it", path.display()),
        () = crate::outlet::http::accept(listener, api::routes(setup.clone()), MAX_CONNECTIONS) => {}
    }
    setup.line.stop().await;
    sd_notify::notify(&[NotifyState::Status("")]).ok();
    Ok(())
}
