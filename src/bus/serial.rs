//! A serial port that the runtime watches only while a read waits for it.
//!
//! A port that is always watched wakes the process for every few bytes of every reply, which would be most of the
//! gateway's work. This one lets the guard sleep through a reply whose length it knows.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, BorrowedFd};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::time::Instant;

use super::timer::Timer;

pub(super) struct Serial {
    /// The same port. The library's own reads and writes would each cost a second system call.
    file: File,
    pub(super) timer: Timer,
    /// Holds the lock that keeps a second master out.
    _port: Box<dyn Send>,
}

impl Serial {
    pub(super) fn new(port: impl AsRawFd + Send + 'static) -> io::Result<Self> {
        #[allow(unsafe_code, reason = "the library gives only a raw descriptor")]
        // SAFETY: `port` keeps the descriptor open for the length of the borrow.
        let file = File::from(unsafe { BorrowedFd::borrow_raw(port.as_raw_fd()) }.try_clone_to_owned()?);
        fcntl(&file, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        Ok(Self { file, timer: Timer::new()?, _port: Box::new(port) })
    }

    /// `None` if nothing has come by `until`.
    pub(super) async fn read(&mut self, buffer: &mut [u8], until: Instant) -> io::Result<Option<usize>> {
        loop {
            match self.file.read(buffer) {
                Err(error) if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted) => {}
                result => return result.map(Some),
            }
            if Instant::now() >= until {
                return Ok(None);
            }
            #[allow(unsafe_code, reason = "tokio has no safe way to watch a descriptor for a while")]
            // SAFETY: `file` keeps the descriptor open, and outlives the watch.
            let watch = unsafe { AsyncFd::register_with_interest(self.file.as_raw_fd(), Interest::READABLE) }?;
            tokio::select! {
                biased;
                ready = watch.readable() => drop(ready?),
                slept = self.timer.sleep_until(until) => slept?,
            }
        }
    }

    /// A request is far smaller than the driver's buffer, so a port that cannot take it at once has failed.
    pub(super) fn write(&mut self, frame: &[u8]) -> io::Result<()> {
        self.file.write_all(frame)
    }
}
