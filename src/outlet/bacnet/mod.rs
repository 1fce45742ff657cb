//! The BACnet/IP outlet: one BACnet device, whose inputs mirror the snapshots. All use of the library is in here.

mod input;

use std::sync::Arc;

use anyhow::Context as _;
use bacnet_objects::DeviceIdentity;
use bacnet_objects::database::ObjectDatabase;
use bacnet_objects::device::{DeviceConfig, DeviceObject};
use bacnet_objects::traits::BACnetObject;
use bacnet_server::ServerPolicy;
use bacnet_server::mutation::{MutationAuthorizationContext, MutationTarget};
use bacnet_server::server::{BACnetServer, CovPolicy, ServerConfig, TimeSyncPolicy};
use bacnet_transport::bip::BipTransport;
use bacnet_types::enums::{ObjectType, Segmentation};
use bacnet_types::primitives::ObjectIdentifier;
use futures_util::future::LocalBoxFuture;
use tracing::{error, info};

use self::input::{Input, Status, as_update, status};
use crate::base::time::secs;
use crate::config::{Bacnet, Config};
use crate::device::Snapshot;
use crate::hub::Roster;
use crate::outlet::catalogue::items;
use crate::outlet::{Context, Outlet, Serving};

const MAX_SUBSCRIPTIONS: usize = 8192;
const MAX_SUBSCRIPTIONS_EACH: usize = 2048;

struct ReadOnly;

impl ServerPolicy for ReadOnly {
    fn authorize_mutation(&self, context: &MutationAuthorizationContext) -> bool {
        use MutationTarget::{SubscribeCov, SubscribeCovProperty, SubscribeCovPropertyMultiple, WriteProperty};
        match &context.target {
            SubscribeCov(_) | SubscribeCovProperty(_) | SubscribeCovPropertyMultiple(_) => true,
            // An input refuses for itself, with the error that clients expect.
            WriteProperty(write) => write.object_identifier.object_type() != ObjectType::DEVICE,
            _ => false,
        }
    }
}

/// What the objects of one device last showed.
struct Mirror {
    snapshot: Option<Snapshot>,
    objects: Vec<(ObjectIdentifier, Option<Status>)>,
}

struct Server {
    inner: BACnetServer<BipTransport>,
    config: Arc<Config>,
    mirrors: Vec<Mirror>,
}

pub(crate) struct BacnetIp;

impl Outlet for BacnetIp {
    fn name(&self) -> &'static str {
        "bacnet"
    }

    fn is_on(&self, config: &Config) -> bool {
        config.bacnet.is_some()
    }

    fn must_restart(&self, old: &Config, new: &Config) -> bool {
        old.bacnet != new.bacnet
    }

    fn start(&self, context: Context) -> LocalBoxFuture<'static, anyhow::Result<Serving>> {
        Box::pin(bind(context))
    }
}

async fn bind(Context { hub, config, .. }: Context) -> anyhow::Result<Serving> {
    let settings = Arc::new(config.bacnet.clone().context("it is turned off")?);
    let mut changes = hub.changes();
    let mut server = Server::start(&settings, hub.roster().config.clone())
        .await
        .with_context(|| format!("cannot listen on {}", settings.listen))?;
    info!("bacnet: device {} is listening on {}", settings.device_id, settings.listen);
    Ok(Box::pin(async move {
        loop {
            let roster = hub.roster();
            if !Arc::ptr_eq(&roster.config, &server.config) {
                server.follow(&settings, &roster.config).await;
            }
            server.update(&roster).await;
            changes.changed().await.ok();
        }
    }))
}

impl Server {
    async fn start(settings: &Bacnet, config: Arc<Config>) -> anyhow::Result<Self> {
        let identity = DeviceIdentity::new(settings.device_id, settings.vendor_id)?
            .with_name(&settings.name)
            .with_segmentation(Segmentation::BOTH);
        let name = || "genset2mqtt".to_owned();
        let version = || env!("CARGO_PKG_VERSION").to_owned();
        let about = DeviceConfig {
            identity: identity.clone(),
            vendor_name: name(),
            model_name: name(),
            firmware_revision: version(),
            application_software_version: version(),
            ..DeviceConfig::default()
        };
        let mut device = DeviceObject::new(about)?;
        let mut database = ObjectDatabase::new();
        let mut mirrors = Vec::new();
        let mut list = vec![device.object_identifier()];
        for spec in config.devices() {
            let mut objects = Vec::new();
            for (item, object) in
                items(spec, config.language).filter_map(|item| item.object.map(|object| (item, object)))
            {
                let input = Input::new(&spec.id, &item, object, config.language)?;
                objects.push((input.object_identifier(), None));
                database.add(Box::new(input))?;
            }
            list.extend(objects.iter().map(|(id, _)| *id));
            mirrors.push(Mirror { snapshot: None, objects });
        }
        device.set_database_revision(crate::base::words::stable_hash(format!("{list:?}")) as u32);
        device.set_object_list(list);
        database.add(Box::new(device))?;

        let address = *settings.listen.ip();
        let port = settings.listen.port();
        let mut transport = BipTransport::new(address, port, settings.broadcast);
        // Otherwise the library binds every interface, whatever address it is given.
        transport.set_share_port_by_address(!address.is_unspecified());
        let cov_policy = CovPolicy {
            max_subscriptions_global: MAX_SUBSCRIPTIONS,
            max_subscriptions_per_peer: MAX_SUBSCRIPTIONS_EACH,
            max_indefinite_per_peer: MAX_SUBSCRIPTIONS_EACH,
            ..CovPolicy::default()
        };
        let time_sync_policy = TimeSyncPolicy { enabled: false, ..TimeSyncPolicy::default() };
        let options = ServerConfig {
            device: identity,
            policy: Some(Arc::new(ReadOnly)),
            cov_policy,
            time_sync_policy,
            ..ServerConfig::default()
        };
        let inner = BACnetServer::start(options, database, transport).await?;
        inner.broadcast_i_am().await.ok();
        Ok(Self { inner, config, mirrors })
    }

    /// A reload that changes the objects restarts the server, and clients must subscribe again.
    async fn follow(&mut self, settings: &Bacnet, config: &Arc<Config>) {
        if config.devices().eq(self.config.devices()) && config.language == self.config.language {
            return self.config = config.clone();
        }
        self.inner.stop().await.ok();
        let mut said = false;
        *self = loop {
            match Self::start(settings, config.clone()).await {
                Ok(server) => break server,
                Err(why) if !std::mem::replace(&mut said, true) => {
                    error!("bacnet: cannot start again, and will keep trying: {why:#}")
                }
                Err(_) => {}
            }
            tokio::time::sleep(secs(2)).await;
        };
    }

    async fn update(&mut self, roster: &Roster) {
        for (device, mirror) in roster.devices().zip(&mut self.mirrors) {
            let snapshot = device.snapshot();
            if mirror.snapshot.as_ref().is_some_and(|old| old.shows_the_same_as(&snapshot)) {
                continue;
            }
            for (item, (id, shown)) in
                items(&device.spec, self.config.language).filter(|item| item.object.is_some()).zip(&mut mirror.objects)
            {
                let status = status(&item, &snapshot);
                if shown.as_ref() != Some(&status)
                    && self.inner.set_present_value_local(id, as_update(status.clone())).await.is_ok()
                {
                    *shown = Some(status);
                }
            }
            mirror.snapshot = Some(snapshot);
        }
    }
}
