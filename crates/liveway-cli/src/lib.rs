//! The part of the `liveway` command that the demo runs too.
//!
//! **This library is not stable.** Anything in it may change in any release. What stays the same is the
//! command, with its flags and its output. To govern a service, use the `liveway` crate.

#[doc(hidden)]
pub mod evacuation;
