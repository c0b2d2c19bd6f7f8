//! Compiles live spaces: first a space's units and cells, then its rules, its variables and its
//! domains. Each of those may refer to the ones before it.

mod cell;
mod check;
mod domain;
mod path;
mod rule;
mod slots;
mod subdomain;
mod variable;

use self::domain::DomainCompiler;
use self::variable::Variables;
use super::declaration::distinct;
use super::live_space::Space;
use super::spaces::Spaces;
use super::unit::{Cell, Unit};
use crate::Text;
use crate::compiler::Compiler;
use crate::diagnostic::Report;
use crate::format::space::{self as written, Access, UnitType};
use crate::location::CLOUD;

impl Spaces {
    pub(crate) fn compile<'a>(
        written: impl Iterator<Item = &'a written::Space>,
        compiler: &mut Compiler,
    ) -> Self {
        let written =
            distinct(written, "live space", "id", |space| (&space.id, &space.at), &mut compiler.report);

        let mut spaces = Self::default();
        for (id, space) in written {
            spaces.add_space(id, space, compiler);
        }
        spaces
    }

    fn add_space(&mut self, id: &Text, written: &written::Space, compiler: &mut Compiler) {
        let report = &mut compiler.report;
        let index = self.list.len();
        let units = self.add_units(&written.units, index, report);
        let centre = self.find_centre(&units, report);
        let mut space =
            Space { id: id.clone(), index, units, centre, rules: Vec::new(), written: written.clone() };

        let rules = distinct(written.rules.iter(), "unit rule", "id", |rule| (&rule.id, &rule.at), report);
        for (id, rule) in &rules {
            let compiled = rule::compile(id, rule, self, &space, compiler);
            space.rules.push(compiled);
        }
        let rules: Vec<_> = rules.into_iter().map(|(_, rule)| rule).collect();

        let variables = Variables::compile(&written.variables, compiler);
        variables.check_references(&rules, &mut compiler.report);
        self.add_user_headers(&variables);

        let domains = DomainCompiler { space: &space, rules: &rules, variables: &variables };
        for domain in written.domains.iter() {
            domains.add_to(self, domain, &mut compiler.report);
        }

        self.list.push(space);
    }

    /// Adds the units of the space at position `space`, and returns their positions.
    fn add_units(&mut self, units: &[written::Unit], space: usize, report: &mut Report) -> Vec<usize> {
        let first = self.units.len();
        for (code, unit) in distinct(units.iter(), "unit", "code", |unit| (&unit.code, &unit.at), report) {
            let cells = self.add_cells(&unit.cells, report);
            self.units.push(Unit {
                code: code.value.clone(),
                space,
                access: Access::of(&unit.access),
                stop: None,
                is_centre: unit.kind.get() == Some(UnitType::Center),
                cells,
                decorator: unit.decorator.text().into(),
                at: unit.at.clone(),
            });
        }
        (first..self.units.len()).collect()
    }

    /// Adds the cells of one unit, and returns their positions.
    fn add_cells(&mut self, cells: &[written::Cell], report: &mut Report) -> Vec<usize> {
        let first = self.cells.len();
        for (code, cell) in distinct(cells.iter(), "cell", "code", |cell| (&cell.code, &cell.at), report) {
            let cloud = cell.labels.get("cloud").or(cell.labels.get(CLOUD)).unwrap_or_default();
            self.cells.push(Cell {
                code: code.value.clone(),
                access: Access::of(&cell.access),
                cloud: cloud.into(),
            });
        }
        (first..self.cells.len()).collect()
    }

    /// The first of `units` whose type is CENTER.
    fn find_centre(&self, units: &[usize], report: &mut Report) -> Option<usize> {
        let mut centres = units.iter().copied().filter(|&unit| self.units[unit].is_centre);
        let first = centres.next();

        if let Some(second) = centres.next() {
            let at = &self.units[second].at;
            report.warn("duplicate", at, "a second CENTER unit", "only the first is the centre");
        }
        first
    }

    fn add_user_headers(&mut self, variables: &Variables<'_>) {
        for name in variables.user_headers() {
            if !self.user_headers.contains(name) {
                self.user_headers.push(name.clone());
            }
        }
    }
}
