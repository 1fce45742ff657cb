//! Starts, restarts and stops the outlets, as the config asks.

use std::sync::Arc;

use anyhow::Context as _;
use tokio::sync::{oneshot, watch};

use super::{Context, Outlet};
use crate::config::Config;
use crate::hub::Hub;

pub(crate) struct Supervisor {
    hub: Hub,
    outlets: Vec<(Arc<dyn Outlet>, Option<Running>)>,
}

struct Running {
    config: Arc<Config>,
    stop: watch::Sender<()>,
}

impl Running {
    /// Returns when its thread has let go of everything.
    async fn stop(self) {
        self.stop.send_replace(());
        self.stop.closed().await;
    }
}

impl Supervisor {
    pub(crate) fn new(hub: Hub, outlets: Vec<Arc<dyn Outlet>>) -> Self {
        Self { hub, outlets: outlets.into_iter().map(|outlet| (outlet, None)).collect() }
    }

    pub(crate) async fn apply(&mut self, config: &Arc<Config>) -> anyhow::Result<()> {
        for (outlet, running) in &mut self.outlets {
            let is_on = outlet.is_on(config);
            if let Some(old) = running.take_if(|running| !is_on || outlet.must_restart(&running.config, config)) {
                old.stop().await;
            }
            if is_on && running.is_none() {
                let started = start(outlet.clone(), self.hub.clone(), config.clone()).await;
                *running =
                    Some(started.with_context(|| format!("[{}] cannot start; check its `listen`", outlet.name()))?);
            }
        }
        Ok(())
    }

    /// A vital outlet has ended unasked.
    pub(crate) fn has_died(&self) -> bool {
        let mut vital = self.outlets.iter().filter(|(outlet, _)| outlet.is_vital());
        vital.any(|(_, running)| running.as_ref().is_some_and(|running| running.stop.is_closed()))
    }

    pub(crate) async fn stop(self) {
        for running in self.outlets.into_iter().rev().filter_map(|(_, running)| running) {
            running.stop().await;
        }
    }
}

async fn start(outlet: Arc<dyn Outlet>, hub: Hub, config: Arc<Config>) -> anyhow::Result<Running> {
    let (stop, mut stopped) = watch::channel(());
    let (starting, started) = oneshot::channel();
    let context = Context { hub, config: config.clone(), stop: stopped.clone() };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(2).build()?;
    std::thread::Builder::new().name(outlet.name().into()).spawn(move || {
        if !outlet.is_vital() {
            crate::base::os::yield_to_others();
        }
        runtime.block_on(async {
            let serving = match outlet.start(context).await {
                Ok(serving) => serving,
                Err(error) => return drop(starting.send(Err(error))),
            };
            starting.send(Ok(())).ok();
            tokio::select! { () = serving => {}, _ = stopped.changed(), if !outlet.is_vital() => {} }
        });
        // A name lookup that hangs must not hold up the end.
        runtime.shutdown_background();
        drop(stopped);
    })?;
    started.await??;
    Ok(Running { config, stop })
}
