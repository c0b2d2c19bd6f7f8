//! Which live space and unit rule apply to a request.

use crate::here::Here;
use crate::keys::Keys;
use crate::policy::Policy;
use crate::space::{Rule, Space};

/// The live space and unit rule of a request. Each is `None` if it is not named or not in the policy.
#[derive(Clone, Copy, Debug)]
pub struct Scope<'a> {
    pub space: Option<&'a Space>,
    pub rule: Option<&'a Rule>,
}

impl<'a> Scope<'a> {
    /// Looks up the space and rule that the keys name. What the keys leave out is this process's own.
    pub fn of(policy: &'a Policy, here: &Here, keys: &Keys) -> Self {
        let spaces = &policy.spaces;
        let space = if keys.space.is_empty() {
            here.space.map(|space| &spaces.list[space])
        } else {
            spaces.get(&keys.space)
        };
        let rule = space.and_then(|space| rule_in(space, here, keys));
        Self { space, rule }
    }
}

/// The rule that the keys name, or else the one that this process names, or else the space's only rule.
#[inline]
fn rule_in<'a>(space: &'a Space, here: &Here, keys: &Keys) -> Option<&'a Rule> {
    if !keys.rule.is_empty() {
        return space.rule(&keys.rule);
    }
    if !here.location.rule.is_empty() && here.space == Some(space.index) {
        return space.rule(&here.location.rule);
    }
    match &space.rules[..] {
        [only] => Some(only),
        _ => None,
    }
}
