//! Lane spaces, and how a request gets its lane. An OpenSergo label is a lane too.

mod compile;
mod domain;
mod lanes;
mod rule;
mod sergo;
mod space;
mod tag;

pub use self::lanes::Lanes;
pub(crate) use self::rule::warn_if_out_of_order;
pub use self::space::{Lane, LaneSpace};
pub(crate) use self::tag::Tagger;
pub use self::tag::Tagging;
