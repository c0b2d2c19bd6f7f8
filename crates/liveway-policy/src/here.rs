//! Where this process stands in a policy.

use crate::Text;
use crate::diagnostic::suggest;
use crate::draw::Draw;
use crate::keys::Keys;
use crate::lane::{Lanes, Tagger, Tagging};
use crate::location::Location;
use crate::path::AmbiguousPath;
use crate::policy::Policy;
use crate::request::Request;
use crate::space::{Spaces, Standing};

/// This process's name and location, resolved against one policy.
#[derive(Debug)]
pub struct Here {
    /// The name of this process's service.
    pub name: Text,
    /// The configured location. If that has no lane, an OpenSergo workload rule may have given it one.
    pub location: Location,
    pub standing: Standing,
    pub(crate) tagging: Tagging,
    /// The position of the live space for calls that name none.
    pub(crate) space: Option<usize>,
    /// The positions of the OpenSergo traffic rules that apply to this process.
    traffic_rules: Vec<usize>,
}

impl Here {
    pub fn new(policy: &Policy, name: &str, location: &Location, tagging: Tagging) -> Self {
        let standing = policy.spaces.standing(location);
        let space = own_space(&policy.spaces, location, standing);

        let sergo = &policy.lanes.sergo;
        let mut location = location.clone();
        if location.lane.is_empty() {
            let label = sergo.workload_labels(name, &location).next().map(Text::from);
            location.lane = label.unwrap_or_default();
        }
        let traffic_rules = sergo.traffic_rules_for(name, &location);

        Self { name: name.into(), location, standing, tagging, space, traffic_rules }
    }

    /// Describes how the location fails to fit the policy, if it does. Such a process would refuse
    /// every request, or guard none.
    pub fn fault(&self, policy: &Policy) -> Option<String> {
        let spaces = &policy.spaces;
        let Location { space, unit, cell, .. } = &self.location;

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
            Standing::In { unit: own_unit, cell: None }
                if !cell.is_empty() && !spaces.units[own_unit].cells.is_empty() =>
            {
                let help = suggest(cell, spaces.cell_codes(own_unit));
                Some(format!("this process's cell, `{cell}`, is not in the unit `{unit}` ({help})"))
            }
            Standing::Spaceless | Standing::In { .. } => None,
        }
    }

    /// The position of this process's unit in [`Spaces::units`].
    pub fn unit(&self) -> Option<usize> {
        match self.standing {
            Standing::In { unit, .. } => Some(unit),
            Standing::Spaceless | Standing::Lost => None,
        }
    }

    /// The position of this process's cell in [`Spaces::cells`].
    pub(crate) fn cell(&self) -> Option<usize> {
        match self.standing {
            Standing::In { cell, .. } => cell,
            Standing::Spaceless | Standing::Lost => None,
        }
    }

    /// This process's service group, or `""`.
    pub fn group(&self) -> &str {
        &self.location.group
    }
}

/// The position of a process's live space: its unit's, or the one that it names, or the only one.
fn own_space(spaces: &Spaces, location: &Location, standing: Standing) -> Option<usize> {
    if let Standing::In { unit, .. } = standing {
        return Some(spaces.units[unit].space);
    }

    match &spaces.list[..] {
        [only] if location.space.is_empty() => Some(only.index),
        _ => spaces.get(&location.space).map(|space| space.index),
    }
}

impl Lanes {
    /// Sets the lane keys of a request that arrives `here`. At an `edge` a request has no lane keys
    /// yet, and the lane rules apply to every host.
    #[inline]
    pub fn tag(
        &self,
        request: &Request<'_>,
        keys: &mut Keys,
        here: &Here,
        edge: bool,
        draw: &mut impl Draw,
    ) -> Result<(), AmbiguousPath> {
        let tagger = Tagger {
            location: &here.location,
            tagging: here.tagging,
            traffic_rules: &here.traffic_rules,
            is_edge: edge,
        };
        self.tag_as(request, keys, &tagger, draw)
    }
}
