//! One live space.

use super::rule::{Rule, UnitRoute};
use crate::Text;
use crate::format::space as written;

/// A set of units, and the rules that share users out among them.
#[derive(Debug)]
pub struct Space {
    pub id: Text,
    /// Its own position in `Spaces::list`.
    pub index: usize,
    /// The positions of its units in `Spaces::units`.
    pub units: Vec<usize>,
    /// The position of its first CENTER unit in `Spaces::units`.
    pub centre: Option<usize>,
    pub rules: Vec<Rule>,
    pub(crate) written: written::Space,
}

impl Space {
    pub fn rule(&self, id: &str) -> Option<&Rule> {
        self.rules.iter().find(|rule| rule.id == id)
    }

    /// The route on which one of this space's rules sends a CENTER call. In a space with no centre,
    /// a rule's only route serves as the centre.
    pub(crate) fn centre_route<'r>(&self, rule: &'r Rule) -> Option<&'r UnitRoute> {
        match (self.centre, &rule.routes[..]) {
            (Some(centre), _) => rule.route(centre),
            (None, [only]) => Some(only),
            (None, _) => None,
        }
    }
}
