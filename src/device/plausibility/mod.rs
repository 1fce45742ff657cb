//! A checked frame is not yet a true one. This is where what cannot be true is kept from counting.
//!
//! A frame that answers someone else's request never gets this far: it voids its exchange.

mod counters;
mod replies;

pub(super) use self::counters::{Counters, Totals};
pub(super) use self::replies::Replies;
