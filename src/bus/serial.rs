//! A serial port that the runtime watches only while a read waits for it.
//!
//! A port that is always watched wakes the process for every few bytes of every reply, which would be most of the
//! gateway's work. This one lets the guard sleep through a reply whose length it knows.

use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};

/// `P` has a time-out of zero, so none of its calls block.
pub(super) struct Serial<P> {
    /// Before `port`, so that it is dropped first.
    watch: Option<AsyncFd<RawFd>>,
    port: P,
}

impl<P> Serial<P> {
    pub(super) fn new(port: P) -> Self {
        Self { watch: None, port }
    }
}

impl<P: Read + AsRawFd + Unpin> AsyncRead for Serial<P> {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let Self { watch, port } = self.get_mut();
        loop {
            let mut readiness = match watch {
                Some(watch) => Some(ready!(watch.poll_read_ready(context))?),
                None => None,
            };
            match (port.read(buffer.initialize_unfilled()), &mut readiness) {
                (Err(error), Some(readiness)) if is_empty(&error) => readiness.clear_ready(),
                (Err(error), None) if is_empty(&error) => {
                    #[allow(unsafe_code, reason = "tokio has no safe way to watch a descriptor for a while")]
                    // SAFETY: `port` keeps the descriptor open, and outlives the watch.
                    let new = unsafe { AsyncFd::register_with_interest(port.as_raw_fd(), Interest::READABLE) };
                    *watch = Some(new?);
                }
                (result, _) => {
                    *watch = None;
                    return Poll::Ready(result.map(|count| buffer.advance(count)));
                }
            }
        }
    }
}

fn is_empty(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::TimedOut | io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}

/// A request is far smaller than the driver's buffer, so a port that cannot take it at once has failed.
impl<P: Write + Unpin> AsyncWrite for Serial<P> {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Poll::Ready(self.get_mut().port.write(bytes))
    }

    /// The port's own flush would block the thread until the last bit is out.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
