//! The BACnet/IP outlet: one BACnet device, whose inputs mirror the snapshots. This file is its only I/O.

mod classes;
mod cov;
pub(crate) mod ede;
mod input;
mod network;
mod objects;
mod properties;
mod recipients;
mod segments;
mod server;
mod services;
#[cfg(test)]
mod tests;

use std::io;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::Poll;

use anyhow::Context as _;
use futures_util::future::LocalBoxFuture;
use tokio::io::ReadBuf;
use tokio::net::UdpSocket;
use tokio::sync::broadcast::error::TryRecvError;
use tokio::time::sleep_until;
use tracing::info;

use self::server::Server;
#[cfg(feature = "fuzzing")]
pub(crate) use self::server::fuzz;
use crate::config::{Bacnet, Config};
use crate::hub::Hub;
use crate::journal::Recorder;
use crate::outlet::{Context, Outlet, Serving};

/// The name of its note in the journal.
pub(crate) const NOTE: &str = "bacnet";

#[derive(Clone)]
pub(crate) struct BacnetIp {
    recorder: Recorder,
    /// What it must remember, as the journal has it.
    note: Arc<Mutex<Option<String>>>,
}

impl BacnetIp {
    pub(crate) fn new(recorder: Recorder, note: Option<String>) -> Self {
        Self { recorder, note: Arc::new(Mutex::new(note)) }
    }

    async fn serve(self, hub: Hub, sockets: Vec<UdpSocket>) {
        let mut changes = hub.changes();
        let mut edges = hub.edges.subscribe();
        let mut roster = hub.roster();
        let note = self.note.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let Some(mut server) = Server::new(&roster.config, note.as_deref(), hub.clock.now()) else { return };
        let mut buffer = [0; 1600];
        changes.mark_changed();
        loop {
            let wake = server.poll(hub.clock.now());
            for (to, datagram) in server.take_datagrams() {
                // What must arrive is confirmed, and sent again.
                sockets[0].send_to(&datagram, to).await.ok();
            }
            if let Some(note) = server.take_note() {
                self.recorder.remember(NOTE, note.clone());
                *self.note.lock().unwrap_or_else(PoisonError::into_inner) = Some(note);
            }
            hub.report_outlet(self.name(), true, server.trouble());
            tokio::select! {
                _ = changes.changed() => {
                    let newest = hub.roster();
                    if !Arc::ptr_eq(&newest.config, &roster.config) {
                        server.adopt(&newest.config, hub.clock.now());
                    }
                    roster = newest;
                    loop {
                        match edges.try_recv() {
                            Ok(edge) if roster.device(&edge.0.id).is_some_and(|device| Arc::ptr_eq(&device.spec, &edge.0)) => {
                                server.show(&edge.0.id, &edge.1, hub.clock.now());
                            }
                            Ok(_) | Err(TryRecvError::Lagged(_)) => {}
                            Err(_) => break,
                        }
                    }
                    roster.devices().for_each(|device| server.show(&device.spec.id, &device.snapshot(), hub.clock.now()));
                }
                Ok((length, SocketAddr::V4(from))) = receive(&sockets, &mut buffer) => server.receive(from, &buffer[..length], hub.clock.now()),
                () = sleep_until(hub.clock.instant(wake)) => {}
            }
        }
    }
}

impl Outlet for BacnetIp {
    fn name(&self) -> &'static str {
        "bacnet"
    }

    fn is_on(&self, config: &Config) -> bool {
        config.bacnet.is_some()
    }

    fn must_restart(&self, old: &Config, new: &Config) -> bool {
        let place = |config: &Config| config.bacnet.as_ref().map(|own| (own.listen, own.broadcast, own.device_id));
        place(old) != place(new)
    }

    fn start(&self, Context { hub, config, .. }: Context) -> LocalBoxFuture<'static, anyhow::Result<Serving>> {
        let outlet = self.clone();
        Box::pin(async move {
            let settings = config.bacnet.as_ref().context("it is turned off")?;
            let sockets = bind(settings).with_context(|| format!("cannot listen on {}", settings.listen))?;
            info!("bacnet: device {} is listening on {}", settings.device_id, settings.listen);
            Ok(Box::pin(outlet.serve(hub, sockets)) as Serving)
        })
    }
}

/// Its own socket first. One on a single address hears no broadcasts, so those get sockets of their own.
fn bind(settings: &Bacnet) -> io::Result<Vec<UdpSocket>> {
    let own = *settings.listen.ip();
    if own.is_unspecified() {
        return Ok(vec![open(settings.listen, false)?]);
    }
    // Another BACnet program may hold the port on every address, and be willing to share it.
    let mut sockets = vec![open(settings.listen, false).or_else(|_| open(settings.listen, true))?];
    let mut broadcasts: Vec<Ipv4Addr> = subnet_broadcast(own).into_iter().chain([settings.broadcast]).collect();
    broadcasts.dedup();
    for address in broadcasts.into_iter().filter(|address| *address != own) {
        sockets.extend(open(SocketAddrV4::new(address, settings.listen.port()), true).ok());
    }
    Ok(sockets)
}

fn open(address: SocketAddrV4, is_shared: bool) -> io::Result<UdpSocket> {
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::DGRAM, None)?;
    socket.set_reuse_address(is_shared)?;
    socket.set_broadcast(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    UdpSocket::from_std(socket.into())
}

fn subnet_broadcast(own: Ipv4Addr) -> Option<Ipv4Addr> {
    nix::ifaddrs::getifaddrs().ok()?.find_map(|interface| {
        let mask = interface.netmask?.as_sockaddr_in()?.ip();
        (interface.address?.as_sockaddr_in()?.ip() == own).then_some(own | !mask)
    })
}

async fn receive(sockets: &[UdpSocket], buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
    std::future::poll_fn(|context| {
        for socket in sockets {
            let mut read = ReadBuf::new(buffer);
            if let Poll::Ready(from) = socket.poll_recv_from(context, &mut read) {
                return Poll::Ready(from.map(|from| (read.filled().len(), from)));
            }
        }
        Poll::Pending
    })
    .await
}
