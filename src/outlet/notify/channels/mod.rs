//! The ways by which one notice reaches people. What to say, and when to try again, is decided elsewhere.

mod command;
mod mail;
mod secrets;
#[cfg(test)]
mod tests;
mod web;

use std::time::Duration;

use self::secrets::Secrets;
use crate::base::time::{Stamp, secs};
use crate::config::{Transport, Webhook};

const TIME_LIMIT: Duration = secs(20);
/// The most bytes of a title that are sent.
const MAX_TITLE: usize = 200;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Notice {
    pub(crate) site: String,
    pub(crate) title: String,
    pub(crate) text: String,
    pub(crate) is_urgent: bool,
    pub(crate) ts: Stamp,
    /// As MQTT has them.
    pub(crate) events: Vec<serde_json::Value>,
    /// A file's name and its HTML. Only mail carries it.
    pub(crate) attachment: Option<(String, String)>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Failure {
    /// The cause, the server's reply and a remedy, on one line and with no secret.
    pub(crate) text: String,
    pub(crate) retry: Retry,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Retry {
    Soon,
    /// The server has asked for this wait.
    After(Duration),
    /// The same notice will be refused again until someone mends something.
    Final,
}

/// The bytes of a notice's text that always fit, beside its title.
pub(crate) fn room(transport: &Transport) -> usize {
    // For what a template puts between them.
    const JOINT: usize = 16;
    match transport {
        Transport::Smtp(_) => 65_536,
        Transport::Ntfy { .. } | Transport::Telegram { .. } => 4096 - MAX_TITLE - JOINT,
        Transport::Pushover { .. } => 1024,
        Transport::Webhook(hook) => hook.max_length.unwrap_or(16_384) - MAX_TITLE - JOINT,
        Transport::Command { .. } => 4096,
    }
}

/// Gives the server's answer, as one short line. A text that is over its [`room`] is cut.
pub(crate) async fn send(transport: &Transport, notice: &Notice) -> Result<String, Failure> {
    let title = clip(&one_line(&notice.title), MAX_TITLE);
    // The services refuse a message with no text.
    let text = if notice.text.trim().is_empty() { title.clone() } else { clip(&notice.text, room(transport)) };
    let (letter, secrets) = (&Letter { notice, title, text }, &Secrets::of(transport));
    let sending = async {
        match transport {
            Transport::Smtp(mail) => mail::send(mail, letter, secrets).await,
            Transport::Ntfy { server, topic, token } => web::ntfy(server, topic, token.as_ref(), letter, secrets).await,
            Transport::Telegram { server, token, chat_id } => {
                web::telegram(server, token, chat_id, letter, secrets).await
            }
            Transport::Pushover { server, token, user } => web::pushover(server, token, user, letter, secrets).await,
            Transport::Webhook(hook) => web::webhook(hook, letter, secrets).await,
            Transport::Command { program, arguments } => command::run(program, arguments, letter, secrets).await,
        }
    };
    // Boxed, so that a channel that is idle does not hold the room for a TLS session.
    tokio::time::timeout(TIME_LIMIT, Box::pin(sending)).await.unwrap_or_else(|_| Err(too_late(transport)))
}

fn too_late(transport: &Transport) -> Failure {
    let seconds = TIME_LIMIT.as_secs();
    let silent =
        |server| format!("{server} did not answer in {seconds} s; check the network, and the url's scheme and port");
    Failure::soon(match transport {
        Transport::Smtp(mail) => silent(format!("{}:{}", mail.host, mail.port)),
        Transport::Ntfy { server, .. }
        | Transport::Telegram { server, .. }
        | Transport::Pushover { server, .. }
        | Transport::Webhook(Webhook { server, .. }) => silent(server.url.to_string()),
        Transport::Command { program, .. } => format!("{program} was killed after {seconds} s; make it end sooner"),
    })
}

impl Failure {
    fn soon(text: String) -> Self {
        Self { text, retry: Retry::Soon }
    }
}

/// A notice, with its title and text made to fit a channel.
struct Letter<'a> {
    notice: &'a Notice,
    title: String,
    text: String,
}

impl Letter<'_> {
    /// For a program: a command, or a webhook with no `body`.
    fn json(&self) -> String {
        let Self { notice: Notice { site, is_urgent, ts, events, .. }, title, text } = self;
        serde_json::json!({"site": site, "title": title, "text": text, "urgent": is_urgent, "ts": ts, "events": events})
            .to_string()
    }
}

fn one_line(text: &str) -> String {
    let words = text.split(|c: char| c.is_whitespace() || c.is_control());
    words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ")
}

fn clip(text: &str, most_bytes: usize) -> String {
    match text.len() <= most_bytes {
        true => text.to_owned(),
        false => format!("{}…", &text[..text.floor_char_boundary(most_bytes - '…'.len_utf8())]),
    }
}
