//! The stream to a broker: TCP, with TLS and a WebSocket over it where the URL asks for them.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::{self, AlertDescription, CertificateError};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{self, ClientRequestBuilder};

use super::traffic::{Counted, Traffic};
use crate::base::net::{Stream, dial};
use crate::base::time::secs;
use crate::config::{Broker, BrokerNode, Tls};

/// A WebSocket message must be held whole, unlike an MQTT one.
const MAX_WEBSOCKET_MESSAGE: usize = 16 * 1024 * 1024;

/// The error is worded for the installer.
pub(super) async fn open(
    broker: &Broker,
    node: &BrokerNode,
    traffic: &Arc<Traffic>,
) -> Result<Box<dyn Stream>, String> {
    let tcp = dial(&node.address(), secs(5)).await;
    let tcp = tcp.map_err(|error| format!("{error}; check that the broker runs, and mqtt.url"))?;
    let mut stream: Box<dyn Stream> = Box::new(Counted::new(tcp, traffic.clone()));
    if let Some(tls) = &broker.tls {
        stream = secure(stream, broker, &node.host, tls).await?;
    }
    if let Some(path) = &node.websocket {
        stream = upgrade(stream, broker, &format!("ws://{}{}", node.address(), path.reveal())).await?;
    }
    Ok(stream)
}

async fn secure(stream: Box<dyn Stream>, broker: &Broker, host: &str, tls: &Tls) -> Result<Box<dyn Stream>, String> {
    let name = ServerName::try_from(host.to_owned()).map_err(|error| error.to_string())?;
    match timeout(secs(10), TlsConnector::from(tls.client.clone()).connect(name, stream)).await {
        Ok(Ok(stream)) => Ok(Box::new(stream)),
        Ok(Err(error)) => {
            Err(alert(&error, broker).unwrap_or_else(|| format!("TLS failed: {error}; {}", remedy(&error))))
        }
        Err(_) => Err("the TLS handshake got no answer; check that this is the broker's TLS port".into()),
    }
}

/// Why the broker ended TLS, if it did. Under TLS 1.3 its verdict on our certificate comes after the handshake, with
/// the first read.
pub(super) fn alert(error: &io::Error, broker: &Broker) -> Option<String> {
    use AlertDescription as Alert;
    let Some(rustls::Error::AlertReceived(alert)) = error.get_ref()?.downcast_ref() else { return None };
    let has_certificate = broker.tls.as_ref().is_some_and(Tls::has_certificate);
    let why = match alert {
        Alert::NoApplicationProtocol => "the broker wants another protocol name; check mqtt.alpn",
        Alert::ProtocolVersion | Alert::InsufficientSecurity => "the broker must offer TLS 1.2 or 1.3; turn one on",
        Alert::UnrecognisedName => "the broker does not go by this name; check the host in mqtt.url",
        Alert::CertificateRequired | Alert::BadCertificate if !has_certificate => {
            "the broker wants a client certificate; set mqtt.cert_file and key_file"
        }
        Alert::HandshakeFailure if !has_certificate => {
            "the broker wants a client certificate, or shares no cipher with us; set mqtt.cert_file and key_file, or see its log"
        }
        Alert::CertificateExpired => {
            "the client certificate is out of date; renew mqtt.cert_file, or check the broker's clock"
        }
        Alert::CertificateRequired
        | Alert::BadCertificate
        | Alert::UnsupportedCertificate
        | Alert::CertificateRevoked
        | Alert::CertificateUnknown
        | Alert::UnknownCA
        | Alert::DecryptError
        | Alert::AccessDenied => {
            "the broker refused the client certificate; give mqtt.cert_file one from a CA that it trusts"
        }
        _ => "the broker ended it; see its log",
    };
    Some(format!("TLS failed ({alert:?}): {why}"))
}

fn remedy(error: &io::Error) -> &'static str {
    use CertificateError as Bad;
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(bad)) => match bad {
            Bad::Expired | Bad::ExpiredContext { .. } | Bad::NotValidYet | Bad::NotValidYetContext { .. } => {
                "check this machine's clock, and renew the certificate if it has expired"
            }
            Bad::UnknownIssuer => "give its CA's certificate, or the broker's own, as mqtt.ca_file",
            Bad::NotValidForName | Bad::NotValidForNameContext { .. } => {
                "use a name from its subjectAltName in mqtt.url, or give the broker's own certificate as mqtt.ca_file"
            }
            _ => {
                "a self-signed or version 1 certificate is taken only if mqtt.ca_file holds that very certificate; put the broker's own there"
            }
        },
        _ => "check that this is the broker's TLS port, and whether it wants mqtt.cert_file and key_file",
    }
}

async fn upgrade(stream: Box<dyn Stream>, broker: &Broker, url: &str) -> Result<Box<dyn Stream>, String> {
    let request = ClientRequestBuilder::new(url.parse().map_err(|_| "mqtt.url is no WebSocket address")?);
    let limits = WebSocketConfig::default().read_buffer_size(4096).max_message_size(Some(MAX_WEBSOCKET_MESSAGE));
    let handshake =
        tokio_tungstenite::client_async_with_config(request.with_sub_protocol("mqtt"), stream, Some(limits));
    let remedy = "check that this is the broker's WebSocket port, and the path in mqtt.url";
    match timeout(secs(10), handshake).await {
        Ok(Ok((socket, _))) => Ok(Box::new(WebSocket { socket, unread: Bytes::new() })),
        Ok(Err(error)) => {
            let alert = if let tungstenite::Error::Io(error) = &error { alert(error, broker) } else { None };
            Err(alert.unwrap_or_else(|| format!("the WebSocket handshake failed: {error}; {remedy}")))
        }
        Err(_) => Err(format!("the WebSocket handshake got no answer; {remedy}")),
    }
}

/// Its binary messages as one stream of bytes.
struct WebSocket {
    socket: WebSocketStream<Box<dyn Stream>>,
    unread: Bytes,
}

impl AsyncRead for WebSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        while self.unread.is_empty() {
            match ready!(self.socket.poll_next_unpin(context)).transpose().map_err(io::Error::other)? {
                Some(tungstenite::Message::Binary(bytes)) => self.unread = bytes,
                Some(tungstenite::Message::Close(_)) | None => break,
                Some(_) => {}
            }
        }
        let count = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread.split_to(count));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for WebSocket {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        ready!(self.socket.poll_ready_unpin(context)).map_err(io::Error::other)?;
        self.socket.start_send_unpin(tungstenite::Message::binary(bytes.to_vec())).map_err(io::Error::other)?;
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.poll_flush_unpin(context).map_err(io::Error::other)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.poll_close_unpin(context).map_err(io::Error::other)
    }
}
