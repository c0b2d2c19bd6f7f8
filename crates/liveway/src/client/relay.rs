//! How client layers that are stacked one by one act as one.
//!
//! Each adds its steps to those of the layers around it, and decides again with all of them. So the
//! innermost makes the choice that the whole stack would, whatever their order. It also sees the
//! response first, and settles the attempt for all.

use std::sync::Arc;

use parking_lot::Mutex;

use super::Step;
use super::attempt::Attempt;
use crate::context::Context;
use crate::runtime::callee::Target;
use crate::runtime::view::View;

/// In the extensions of a request that a layer passes inwards.
#[derive(Clone)]
pub(super) struct Relay {
    pub(super) shared: Arc<Shared>,
    pub(super) seen: Step,
    pub(super) tried: Vec<usize>,
}

impl Relay {
    pub(super) fn take<B>(request: &mut http::Request<B>) -> Option<Box<Self>> {
        request.extensions_mut().remove().map(Box::new)
    }
}

pub(super) struct Shared {
    pub(super) view: Arc<View>,
    pub(super) target: Arc<Target>,
    pub(super) context: Context,
    /// The attempt under way until a layer takes it to settle it, and the instance that it went to.
    pub(super) attempt: Mutex<(Option<Attempt>, Option<usize>)>,
}

/// In the extensions of a response that an inner layer made itself, with any code of its own.
#[derive(Clone, Copy)]
pub(super) enum Local {
    Refused(Option<u16>),
    Degraded,
}
