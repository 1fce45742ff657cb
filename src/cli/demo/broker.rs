//! The demo's embedded broker, on loopback and in memory.

use std::net::SocketAddr;

use anyhow::Context;
use mqtt5::broker::config::{StorageBackend, StorageConfig};
use mqtt5::broker::{BrokerConfig, MqttBroker};

/// On `port`, or on a free one if that is taken.
pub(super) async fn start(port: u16) -> anyhow::Result<SocketAddr> {
    let bind = |port| {
        let storage = StorageConfig::new().with_backend(StorageBackend::Memory);
        MqttBroker::with_config(
            BrokerConfig::new()
                .with_bind_address(super::loopback(port))
                .with_storage(storage)
                .with_max_packet_size(1 << 20),
        )
    };
    let mut broker = match bind(port).await {
        Ok(broker) => broker,
        Err(_) => bind(0).await.context("cannot start the embedded broker")?,
    };
    let address = broker.local_addr().context("the embedded broker has no address")?;
    tokio::spawn(async move { broker.run().await });
    Ok(address)
}
