//! Live spaces: units, cells, and the rules and domains that lead users to them.

mod cell;
mod domain;
mod pins;
mod rule;
mod variable;

pub use self::cell::{CellRoute, UnitRoute};
pub(crate) use self::domain::is_exact;
pub use self::domain::{Domain, Entry, Subdomain};
pub use self::rule::{Owner, Rule, bkdr_slot};
pub use self::variable::Source;
pub(crate) use self::variable::header_name;
use crate::compiler::Compiler;
pub use crate::compiler::UnitFunction;
use crate::diagnostic::{Place, Report};
pub use crate::format::space::Access;
use crate::format::space::{self as written, UnitType};
use crate::format::{At, Opt};
use crate::location::{CLOUD, Location};
use crate::request::{Request, host_key};
use crate::{Map, Text};

impl Access {
    pub fn admits(self, write: bool) -> bool {
        self == Self::ReadWrite || self == Self::Read && !write
    }

    fn of(written: &Opt<Self>) -> Self {
        written.get().unwrap_or(Self::ReadWrite)
    }
}

/// All live spaces. Units and cells are numbered across them, so that a pool can index by number.
#[derive(Debug, Default)]
pub struct Spaces {
    pub list: Vec<Space>,
    pub units: Vec<Unit>,
    pub cells: Vec<Cell>,
    pub(crate) domains: Vec<Domain>,
    /// Domains and their subdomains.
    hosts: Map<Text, usize>,
    /// The headers in which sources store users. An edge believes none of them.
    stores: Vec<http::HeaderName>,
}

#[derive(Debug)]
pub struct Space {
    pub id: Text,
    pub index: usize,
    pub units: Vec<usize>,
    pub centre: Option<usize>,
    pub rules: Vec<Rule>,
    pub(crate) written: written::Space,
}

#[derive(Debug)]
pub struct Unit {
    pub code: Text,
    pub space: usize,
    pub access: Access,
    pub is_centre: bool,
    pub cells: Vec<usize>,
    decorator: Text,
    pub(crate) at: Place,
}

#[derive(Debug)]
pub struct Cell {
    pub code: Text,
    pub access: Access,
    pub(crate) cloud: Text,
}

/// Where a location is among the spaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Standing {
    /// It names no unit, or there is no space to look it up in.
    Spaceless,
    /// It names a unit that its space does not have, or that several spaces have.
    Lost,
    In {
        unit: usize,
        cell: Option<usize>,
    },
}

impl Space {
    pub fn rule(&self, id: &str) -> Option<&Rule> {
        self.rules.iter().find(|rule| rule.id == id)
    }

    /// Where one of its rules sends a CENTER call.
    pub(crate) fn centre_route<'r>(&self, rule: &'r Rule) -> Option<&'r UnitRoute> {
        match (self.centre, &rule.routes[..]) {
            (Some(centre), _) => rule.route(centre),
            (None, [only]) => Some(only),
            (None, _) => None,
        }
    }
}

impl Spaces {
    pub(crate) fn compile<'a>(
        written: impl Iterator<Item = &'a written::Space>,
        compiler: &mut Compiler,
    ) -> Self {
        let mut spaces = Self::default();
        for (id, space) in
            distinct(written, "live space", "id", |space| (&space.id, &space.at), &mut compiler.report)
        {
            let index = spaces.list.len();
            let units = distinct(
                space.units.iter(),
                "unit",
                "code",
                |unit| (&unit.code, &unit.at),
                &mut compiler.report,
            );
            let units: Vec<_> = units
                .into_iter()
                .map(|(code, unit)| spaces.add_unit(code, unit, index, &mut compiler.report))
                .collect();
            let mut centres = units.iter().copied().filter(|&unit| spaces.units[unit].is_centre);
            let centre = centres.next();
            if let Some(second) = centres.next() {
                compiler.report.warn(
                    "duplicate",
                    &spaces.units[second].at,
                    "a second CENTER unit",
                    "only the first is the centre",
                );
            }
            spaces.list.push(Space {
                id: id.value.clone(),
                index,
                units,
                centre,
                rules: Vec::new(),
                written: space.clone(),
            });
            let rules = distinct(
                space.rules.iter(),
                "unit rule",
                "id",
                |rule| (&rule.id, &rule.at),
                &mut compiler.report,
            );
            let compiled = rules
                .iter()
                .map(|(id, rule)| Rule::compile(id, rule, &spaces, &spaces.list[index], compiler))
                .collect();
            spaces.list[index].rules = compiled;
            let rules: Vec<_> = rules.into_iter().map(|(_, rule)| rule).collect();
            domain::add_domains(&mut spaces, index, space, &rules, compiler);
        }
        spaces
    }

    fn add_unit(&mut self, code: &Text, unit: &written::Unit, space: usize, report: &mut Report) -> usize {
        let first = self.cells.len();
        for (code, cell) in distinct(unit.cells.iter(), "cell", "code", |cell| (&cell.code, &cell.at), report)
        {
            let cloud = cell.labels.get("cloud").or(cell.labels.get(CLOUD)).unwrap_or_default().into();
            self.cells.push(Cell { code: code.value.clone(), access: Access::of(&cell.access), cloud });
        }
        self.units.push(Unit {
            code: code.clone(),
            space,
            access: Access::of(&unit.access),
            is_centre: unit.kind.get() == Some(UnitType::Center),
            cells: (first..self.cells.len()).collect(),
            decorator: unit.decorator.text().into(),
            at: unit.at.clone(),
        });
        self.units.len() - 1
    }

    pub fn get(&self, id: &str) -> Option<&Space> {
        self.list.iter().find(|space| space.id == id)
    }

    pub fn unit(&self, space: &Space, code: &str) -> Option<usize> {
        space.units.iter().copied().find(|&unit| self.units[unit].code == code)
    }

    pub(crate) fn cell(&self, unit: usize, code: &str) -> Option<usize> {
        self.units[unit].cells.iter().copied().find(|&cell| self.cells[cell].code == code)
    }

    pub(crate) fn unit_codes(&self, space: &Space) -> Vec<&str> {
        space.units.iter().map(|&unit| self.units[unit].code.as_str()).collect()
    }

    pub(crate) fn cell_codes(&self, unit: usize) -> impl Iterator<Item = &str> {
        self.units[unit].cells.iter().map(|&cell| self.cells[cell].code.as_str())
    }

    pub fn standing(&self, location: &Location) -> Standing {
        let mut candidates = self
            .list
            .iter()
            .filter(|space| location.space.is_empty() || space.id == location.space)
            .peekable();
        if candidates.peek().is_none() || location.unit.is_empty() && location.space.is_empty() {
            return Standing::Spaceless;
        }
        let mut units = candidates.filter_map(|space| self.unit(space, &location.unit));
        let (Some(unit), None) = (units.next(), units.next()) else { return Standing::Lost };
        let cell = match self.units[unit].cells[..] {
            [only] if location.cell.is_empty() => Some(only),
            _ => self.cell(unit, &location.cell),
        };
        Standing::In { unit, cell }
    }

    /// Puts the user in the header that its source names. An `edge` first removes all such headers, but
    /// for one that this source reads: another unit's gateway may have to read it again.
    pub fn store(&self, headers: &mut http::HeaderMap, entry: Option<&Entry<'_>>, user: &str, edge: bool) {
        let source = entry.and_then(|entry| entry.source);
        for store in
            self.stores.iter().filter(|store| edge && !source.is_some_and(|source| source.reads(store)))
        {
            headers.remove(store);
        }
        let store = source.and_then(|source| source.store.as_ref()).filter(|_| !user.is_empty());
        if let Some((name, Ok(value))) = store.map(|name| (name, http::HeaderValue::from_str(user))) {
            let _ = headers.try_insert(name, value);
        }
    }

    /// What the request's host and path say about finding its user, if the host is a live domain.
    pub fn entry(&self, request: &Request<'_>) -> Option<Entry<'_>> {
        if self.hosts.is_empty() {
            return None;
        }
        let domain = self.domain(&host_key(request.host()))?;
        Some(domain.entry(&self.list[domain.space], request))
    }

    pub(crate) fn domain(&self, host: &str) -> Option<&Domain> {
        self.hosts.get(host).map(|&index| &self.domains[index])
    }
}

/// The items by their required `field`, in order. Of two with one name the later counts, as in
/// JoyLive.
pub(crate) fn distinct<'a, T>(
    items: impl Iterator<Item = &'a T>,
    kind: &str,
    field: &str,
    name: impl Fn(&'a T) -> (&'a Opt<Text>, &'a Place),
    report: &mut Report,
) -> Vec<(&'a At<Text>, &'a T)> {
    let (mut kept, mut positions) = (Vec::<(&At<Text>, &T)>::new(), Map::default());
    for item in items {
        let (name, at) = name(item);
        let Some(name) = name.required(field, at, report) else { continue };
        if let Some(whole) =
            name.strip_suffix(".0").filter(|whole| field == "id" && whole.parse::<u64>().is_ok())
        {
            let message = format_args!(
                "the id `{}` is text, and requests that name `{whole}` do not match it",
                name.value
            );
            report.warn("suspicious-id", &name.at, message, format_args!("write `{whole}`"));
        }
        let position = *positions.entry(&name.value).or_insert(kept.len());
        if let Some(earlier) = kept.get_mut(position) {
            warn_replaces(kind, name, &name.at, &earlier.0.at, report);
            *earlier = (name, item);
        } else {
            kept.push((name, item));
        }
    }
    kept
}

pub(crate) fn warn_replaces(kind: &str, name: &str, at: &Place, earlier: &Place, report: &mut Report) {
    report.warn(
        "duplicate",
        at,
        format_args!("the {kind} `{name}` replaces the one at {earlier}"),
        "keep one of them",
    );
}

/// A domain's host as look-up keys it, after warning if no request can have it.
pub(crate) fn domain_host(host: &At<Text>, report: &mut Report) -> Text {
    const NOT_IN_HOSTS: [char; 4] = [':', '*', '/', ' '];
    if host.contains(NOT_IN_HOSTS) || host.parse::<std::net::IpAddr>().is_ok() {
        report.java(&host.at, "JoyLive looks a domain up by name only", "write a host name");
        if host.contains(NOT_IN_HOSTS) && !host.starts_with('[') {
            let help = "write one exact host name, with no scheme, port, wildcard or space";
            report.warn(
                "never-matches",
                &host.at,
                format_args!("no request has the host `{}`", host.value),
                help,
            );
        }
    }
    host_key(host).into()
}
