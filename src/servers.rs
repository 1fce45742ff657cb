//! Runs each outlet that listens on a thread of its own, at a low priority, so that no client can delay a line.

use std::pin::Pin;
use std::sync::Arc;

use anyhow::Context;
use tokio::sync::oneshot;

use crate::config::{Bacnet, Config, Http, ModbusServer};
use crate::hub::Hub;

/// A server that has its socket, and runs until it is dropped.
pub(crate) type Serving = Pin<Box<dyn Future<Output = ()>>>;

struct Running<S> {
    settings: S,
    stop: oneshot::Sender<()>,
    /// Closes when the thread has let go of its socket.
    ended: oneshot::Receiver<()>,
}

pub(crate) struct Servers {
    hub: Hub,
    http: Option<Running<Http>>,
    modbus: Option<Running<ModbusServer>>,
    #[cfg_attr(not(feature = "bacnet"), expect(dead_code))]
    bacnet: Option<Running<Bacnet>>,
}

impl Servers {
    pub(crate) fn new(hub: Hub) -> Self {
        Self { hub, http: None, modbus: None, bacnet: None }
    }

    /// Starts, stops and restarts what `config` changes.
    pub(crate) async fn apply(&mut self, config: &Config) -> anyhow::Result<()> {
        let hub = &self.hub;
        keep("http", &mut self.http, config.http.as_ref(), hub, crate::web::bind).await?;
        keep("modbus_server", &mut self.modbus, config.modbus_server.as_ref(), hub, crate::modbus_server::bind).await?;
        #[cfg(feature = "bacnet")]
        keep("bacnet", &mut self.bacnet, config.bacnet.as_ref(), hub, crate::bacnet::bind).await?;
        Ok(())
    }
}

async fn keep<S, F>(
    name: &'static str,
    running: &mut Option<Running<S>>,
    wanted: Option<&S>,
    hub: &Hub,
    bind: fn(Arc<S>, Hub) -> F,
) -> anyhow::Result<()>
where
    S: Clone + PartialEq + Send + Sync + 'static,
    F: Future<Output = anyhow::Result<Serving>> + 'static,
{
    if let Some(Running { stop, ended, .. }) = running.take_if(|running| Some(&running.settings) != wanted) {
        drop(stop);
        ended.await.ok();
    }
    let Some(settings) = wanted.filter(|_| running.is_none()) else { return Ok(()) };
    let ((stop, stopped), (ending, ended), (binding, bound)) =
        (oneshot::channel(), oneshot::channel::<()>(), oneshot::channel());
    let (own, hub) = (Arc::new(settings.clone()), hub.clone());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(2).build()?;
    std::thread::Builder::new().name(name.into()).spawn(move || {
        crate::os::yield_to_others();
        runtime.block_on(async {
            match bind(own, hub).await {
                Ok(serving) => {
                    binding.send(Ok(())).ok();
                    tokio::select! { () = serving => {}, _ = stopped => {} }
                }
                Err(error) => drop(binding.send(Err(error))),
            }
        });
        drop(runtime);
        drop(ending);
    })?;
    bound.await?.with_context(|| format!("[{name}] cannot start; check its `listen`"))?;
    *running = Some(Running { settings: settings.clone(), stop, ended });
    Ok(())
}
