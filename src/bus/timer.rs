//! A timer for a serial line's short waits.
//!
//! The runtime's own ends up to 2 ms late, which is 2% of a crowded line, and wakes the process twice on the way.

use std::io;

use tokio::time::Instant;

#[cfg(target_os = "linux")]
pub(super) struct Timer(tokio::io::unix::AsyncFd<kernel::Descriptor>);

#[cfg(target_os = "linux")]
mod kernel {
    use std::os::fd::{AsFd, AsRawFd, RawFd};

    use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
    use tokio::io::Interest;
    use tokio::io::unix::AsyncFd;

    use super::{Instant, Timer, io};

    pub(super) struct Descriptor(TimerFd);

    impl AsRawFd for Descriptor {
        fn as_raw_fd(&self) -> RawFd {
            self.0.as_fd().as_raw_fd()
        }
    }

    impl Timer {
        pub(in crate::bus) fn new() -> io::Result<Self> {
            let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC)?;
            #[allow(unsafe_code, reason = "tokio has no safe way to watch a descriptor of another crate's")]
            // SAFETY: the watch owns the timer, whose descriptor stays open and the same.
            Ok(Self(unsafe { AsyncFd::register_with_interest(Descriptor(timer), Interest::READABLE) }?))
        }

        pub(in crate::bus) async fn sleep_until(&mut self, until: Instant) -> io::Result<()> {
            // A sleep that was cancelled may have left the timer ready, so only the clock is believed.
            while let Some(left) = until.checked_duration_since(Instant::now()).filter(|left| !left.is_zero()) {
                self.0.get_ref().0.set(Expiration::OneShot(left.into()), TimerSetTimeFlags::empty())?;
                self.0.readable().await?.clear_ready();
            }
            Ok(())
        }
    }
}

#[cfg(not(target_os = "linux"))]
pub(super) struct Timer;

#[cfg(not(target_os = "linux"))]
impl Timer {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self)
    }

    pub(super) async fn sleep_until(&mut self, until: Instant) -> io::Result<()> {
        tokio::time::sleep_until(until).await;
        Ok(())
    }
}
