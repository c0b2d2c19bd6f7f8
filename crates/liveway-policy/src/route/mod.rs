//! The routing decisions: which instances may serve a call, and whether this process may serve a request.
//!
//! A call starts with the healthy instances of its service group. Each step then narrows them:
//!
//! ```text
//! group -> unit -> destination -> lane -> cell (or distance, if no single unit was chosen) -> priority
//! ```
//!
//! `guard` is the provider's side of the same rules, and `edge` holds what only a gateway decides.

mod cell;
mod destination;
mod distance;
pub mod edge;
mod group;
mod guard;
mod lane;
mod local_unit;
mod outgoing;
mod priority;
mod query;
mod scope;
mod unit;

pub use self::guard::{guard, is_write_awaited};
pub use self::outgoing::outgoing;
pub use self::query::{Narrowing, RouteQuery};
pub use self::scope::Scope;
use crate::draw::Draw;
use crate::pool::{Set, Usable};
use crate::refusal::{Reason, Refusal};

/// The instances that are left for the balancer.
#[derive(Clone, Debug)]
pub struct Routed<'a> {
    pub set: Set,
    /// Which members of `set` may be used. At least one of them may.
    pub usable: Usable<'a>,
    /// Whether the call left its lane because that lane had no instance.
    pub fell_back: bool,
}

impl RouteQuery<'_> {
    /// Finds the instances that may serve the call.
    ///
    /// Members that are drained, are avoided or were tried are routed around, unless no others are left.
    pub fn route<'p>(&self, mut usable: Usable<'p>, draw: &mut impl Draw) -> Result<Routed<'p>, Refusal> {
        loop {
            let routed = self.narrow(usable, draw);
            let found_none = matches!(&routed, Err(refusal) if refusal.reason() == Reason::NoInstance);
            if found_none && let Some(relaxed) = usable.relaxed() {
                usable = relaxed;
            } else {
                return routed;
            }
        }
    }

    /// Runs each step once, in order.
    fn narrow<'p>(&self, mut usable: Usable<'p>, draw: &mut impl Draw) -> Result<Routed<'p>, Refusal> {
        let mut set = self.healthy_in_group(&mut usable);

        let mut unit_route = None;
        if self.narrowing.units {
            let choice = self.by_unit(set, &usable, draw)?;
            set = choice.instances;
            unit_route = choice.route;
        }

        if self.narrowing.destinations && !self.effective.routes.is_empty() {
            set = self.by_destination(set, usable.pool, draw);
        }

        let mut fell_back = false;
        if self.narrowing.lanes {
            let choice = self.by_lane(set, &usable, draw);
            set = choice.instances;
            fell_back = choice.fell_back;
        }

        if let Some(route) = unit_route {
            set = self.by_cell(set, route, &usable, draw)?;
        } else if self.narrowing.units {
            set = self.by_distance(set, &usable, draw);
        }

        if usable.pool.has_backups {
            set = priority::by_priority(set, &usable, draw);
        }

        if usable.count(&set) == 0 {
            let cause = format_args!("No instance of `{}` can serve this request.", self.service.name);
            return Err(Refusal::from(Reason::NoInstance).because(cause));
        }
        Ok(Routed { set, usable, fell_back })
    }
}
