//! All the live spaces of a policy, and look-ups in them by code, location and host.

use http::{HeaderMap, HeaderName, HeaderValue};

use super::domain::{Domain, Entry};
use super::live_space::Space;
use super::unit::{Cell, Unit};
use crate::location::Location;
use crate::request::{Request, host_key};
use crate::{Map, Text};

/// All live spaces. Units and cells are numbered across the spaces, so that a pool can index its
/// instances by those numbers.
#[derive(Debug, Default)]
pub struct Spaces {
    pub list: Vec<Space>,
    pub units: Vec<Unit>,
    pub cells: Vec<Cell>,
    pub(crate) domains: Vec<Domain>,
    /// The position of each domain, under its own host and under those of its subdomains.
    pub(super) hosts: Map<Text, usize>,
    /// The headers in which sources store users. An edge trusts none of them.
    pub(super) user_headers: Vec<HeaderName>,
}

/// Where a location is among the live spaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Standing {
    /// The location names neither a space nor a unit, or there is no space to look it up in.
    Spaceless,
    /// The location's unit is not in its space, or is in several spaces.
    Lost,
    /// The location is in this unit and, if its cell was found, in this cell.
    In { unit: usize, cell: Option<usize> },
}

impl Spaces {
    /// The live space with this id.
    pub fn get(&self, id: &str) -> Option<&Space> {
        self.list.iter().find(|space| space.id == id)
    }

    /// The position of the unit of `space` that has this code.
    pub fn unit(&self, space: &Space, code: &str) -> Option<usize> {
        space.units.iter().copied().find(|&unit| self.units[unit].code == code)
    }

    /// The position of the cell of `unit` that has this code.
    pub(crate) fn cell(&self, unit: usize, code: &str) -> Option<usize> {
        self.units[unit].cells.iter().copied().find(|&cell| self.cells[cell].code == code)
    }

    pub(crate) fn unit_codes(&self, space: &Space) -> Vec<&str> {
        space.units.iter().map(|&unit| self.units[unit].code.as_str()).collect()
    }

    pub(crate) fn cell_codes(&self, unit: usize) -> impl Iterator<Item = &str> {
        self.units[unit].cells.iter().map(|&cell| self.cells[cell].code.as_str())
    }

    /// Finds a location's unit and cell. A location that names no space is looked up in all of them.
    /// One that names no cell is in its unit's only cell, if the unit has just one.
    pub fn standing(&self, location: &Location) -> Standing {
        let is_candidate = |space: &&Space| location.space.is_empty() || space.id == location.space;
        let mut candidates = self.list.iter().filter(is_candidate).peekable();
        let names_nothing = location.unit.is_empty() && location.space.is_empty();
        if names_nothing || candidates.peek().is_none() {
            return Standing::Spaceless;
        }

        let mut units = candidates.filter_map(|space| self.unit(space, &location.unit));
        let Some(unit) = units.next() else { return Standing::Lost };
        let is_ambiguous = units.next().is_some();
        if is_ambiguous {
            return Standing::Lost;
        }

        let cell = match self.units[unit].cells[..] {
            [only] if location.cell.is_empty() => Some(only),
            _ => self.cell(unit, &location.cell),
        };
        Standing::In { unit, cell }
    }

    /// The live domain that has this host, or has a subdomain with it.
    pub(crate) fn domain(&self, host: &str) -> Option<&Domain> {
        self.hosts.get(host).map(|&index| &self.domains[index])
    }

    /// Finds the rule and the user's source for a request, if its host is a live domain.
    pub fn entry(&self, request: &Request<'_>) -> Option<Entry<'_>> {
        if self.hosts.is_empty() {
            return None;
        }

        let domain = self.domain(&host_key(request.host()))?;
        Some(domain.entry(&self.list[domain.space], request))
    }

    /// Puts the user in the header that the entry's source names for that purpose.
    ///
    /// An `edge` first removes the headers that any source stores users in. It keeps one that this
    /// source also reads, because another unit's gateway may have to read it again.
    pub fn store_user(&self, headers: &mut HeaderMap, entry: Option<&Entry<'_>>, user: &str, edge: bool) {
        let source = entry.and_then(|entry| entry.source);

        if edge {
            for name in &self.user_headers {
                let is_read = source.is_some_and(|source| source.reads_header(name));
                if !is_read {
                    headers.remove(name);
                }
            }
        }

        if let Some(name) = source.and_then(|source| source.user_header.as_ref())
            && !user.is_empty()
            && let Ok(value) = HeaderValue::from_str(user)
        {
            // The insertion fails only if the map is full. The request then goes without the header.
            let _ = headers.try_insert(name, value);
        }
    }
}
