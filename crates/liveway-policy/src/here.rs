//! Where this process stands in a policy.

use crate::Text;
use crate::diagnostic::suggest;
use crate::draw::Draw;
use crate::keys::Keys;
use crate::lane::{Lanes, Tagger, Tagging};
use crate::location::Location;
use crate::policy::Policy;
use crate::request::Request;
use crate::space::Standing;

/// This process's place in a policy.
#[derive(Debug)]
pub struct Here {
    pub name: Text,
    pub location: Location,
    pub standing: Standing,
    pub(crate) tagging: Tagging,
    /// The live space of calls that name none.
    pub(crate) space: Option<usize>,
    pub(crate) traffic_rules: Vec<usize>,
}

impl Here {
    pub fn new(policy: &Policy, name: &str, location: &Location, tagging: Tagging) -> Self {
        let standing = policy.spaces.standing(location);
        let space = match (standing, &policy.spaces.list[..]) {
            (Standing::In { unit, .. }, _) => Some(policy.spaces.units[unit].space),
            (_, [only]) if location.space.is_empty() => Some(only.index),
            _ => policy.spaces.get(&location.space).map(|space| space.index),
        };
        let mut location = location.clone();
        if location.lane.is_empty() {
            let label = policy.lanes.sergo.workload_labels(name, &location).next().map(Text::from);
            location.lane = label.unwrap_or_default();
        }
        let traffic_rules = policy.lanes.sergo.applying(name, &location);
        Self { name: name.into(), location, standing, tagging, space, traffic_rules }
    }

    /// Why a process here would refuse every request or guard none, if it would.
    pub fn fault(&self, policy: &Policy) -> Option<String> {
        let (spaces, Location { space, unit, cell, .. }) = (&policy.spaces, &self.location);
        match self.standing {
            Standing::Spaceless if !space.is_empty() && !spaces.list.is_empty() => {
                let help = suggest(space, spaces.list.iter().map(|space| space.id.as_str()));
                Some(format!("this process's live space, `{space}`, is not in the policy ({help})"))
            }
            Standing::Lost => {
                let help = suggest(unit, spaces.units.iter().map(|unit| unit.code.as_str()));
                Some(format!(
                    "this process's unit, `{unit}`, is not in exactly one live space of the policy ({help})"
                ))
            }
            Standing::In { unit: own, cell: None }
                if !cell.is_empty() && !spaces.units[own].cells.is_empty() =>
            {
                Some(format!(
                    "this process's cell, `{cell}`, is not in the unit `{unit}` ({})",
                    suggest(cell, spaces.cell_codes(own))
                ))
            }
            _ => None,
        }
    }

    pub fn unit(&self) -> Option<usize> {
        if let Standing::In { unit, .. } = self.standing { Some(unit) } else { None }
    }

    pub(crate) fn cell(&self) -> Option<usize> {
        if let Standing::In { cell, .. } = self.standing { cell } else { None }
    }

    pub fn group(&self) -> &str {
        &self.location.group
    }
}

impl Lanes {
    /// Sets the lane keys of a request that arrives `here`. An `edge` has none yet, and tags every host.
    #[inline]
    pub fn tag(&self, request: &Request<'_>, keys: &mut Keys, here: &Here, edge: bool, draw: &mut impl Draw) {
        let tagger =
            Tagger { location: &here.location, tagging: here.tagging, traffic_rules: &here.traffic_rules };
        self.tag_as(request, keys, &tagger, edge, draw);
    }
}
