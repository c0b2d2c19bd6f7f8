//! Stopping and restoring the old unit's writes.

use super::Shift;
use super::documents::{edit_despite_anchors, load_edited, load_original};
use crate::document::Document;
use crate::document::edit::{Edit, apply};
use crate::format::Field;
use crate::policy::Policy;
use crate::space::{Access, Unit};

impl Shift {
    /// The ids of the spaces in which the old unit accepts writes.
    pub fn writable_in(&self, policy: &Policy) -> Vec<String> {
        let writable = self.old_units(policy).filter(|unit| unit.access == Access::ReadWrite);
        writable.map(|unit| policy.spaces.list[unit.space].id.to_string()).collect()
    }

    /// The documents with the old unit's access mode set in the spaces with these ids.
    ///
    /// A unit whose access mode is NONE stays closed.
    pub fn with_access(
        &self,
        documents: &[Document],
        spaces: &[String],
        access: Access,
    ) -> Result<Vec<Document>, String> {
        edit_despite_anchors(documents, |documents| self.set_access(documents, spaces, access))
    }

    /// Sets the access mode, and checks that exactly the intended units have changed.
    fn set_access(
        &self,
        documents: &[Document],
        space_ids: &[String],
        access: Access,
    ) -> Result<Vec<Document>, String> {
        let before = load_original(documents)?.policy;
        let must_change = |unit: &Unit| {
            let space = &before.spaces.list[unit.space];
            let is_old_unit = unit.code == self.from && space_ids.iter().any(|id| *id == space.id);
            is_old_unit && unit.access != Access::None && unit.access != access
        };

        let units = &before.spaces.units;
        let edits: Vec<_> = units
            .iter()
            .filter(|unit| must_change(unit))
            .map(|unit| Edit { object: unit.at.clone(), field: &["accessMode"], value: access.json() })
            .collect();
        let edited = apply(documents, &edits);

        let after = load_edited(&edited)?.policy;
        let expected = units.iter().map(|unit| if must_change(unit) { access } else { unit.access });
        let actual = after.spaces.units.iter().map(|unit| unit.access);
        if actual.ne(expected) {
            return Err(format!("the access mode of `{}` cannot be edited where it is written", self.from));
        }
        Ok(edited)
    }
}
