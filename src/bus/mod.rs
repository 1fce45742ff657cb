//! One RS485 line or socket: its transports, its guard, and the task that drives it.

mod codec;
mod guard;
mod habit;
mod health;
mod line;
mod matcher;
mod redial;
mod serial;
mod task;
#[cfg(test)]
pub(crate) mod tests;
mod timer;
mod transport;

pub(crate) use self::guard::{Extras, Guard};
pub(crate) use self::health::{Condition, Health};
pub(crate) use self::line::{Line, Step};
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) use self::matcher::fuzz;
pub(crate) use self::task::{Bus, Wiring};
pub(crate) use self::transport::{Stream, dial};
