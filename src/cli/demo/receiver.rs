//! Stands in for a phone: it takes the demo's notifications, so that they can be printed.

use std::net::SocketAddr;
use std::time::Duration;

use axum::routing::post;
use axum::{Json, Router};
use serde::Deserialize;
use tokio::net::TcpListener;
use tokio::sync::mpsc;

#[derive(Deserialize)]
pub(super) struct Notification {
    title: String,
    text: String,
}

impl Notification {
    pub(super) fn lines(&self, at: Duration) -> String {
        let text: String = self.text.lines().map(|line| format!("\n{:29}>> {line}", "")).collect();
        format!("{:6.1} s  {:<18} >> {}{text}", at.as_secs_f64(), "would send", self.title)
    }
}

pub(super) async fn start() -> std::io::Result<(SocketAddr, mpsc::Receiver<Notification>)> {
    let listener = TcpListener::bind(super::loopback(0)).await?;
    let address = listener.local_addr()?;
    let (sender, notifications) = mpsc::channel(16);
    let take = async move |Json(notification): Json<Notification>| drop(sender.send(notification).await);
    tokio::spawn(axum::serve(listener, Router::new().route("/", post(take))).into_future());
    Ok((address, notifications))
}
