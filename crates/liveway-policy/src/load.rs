//! From documents to a compiled policy.

use std::sync::Arc;

use crate::compiler::Compiler;
pub use crate::compiler::Options;
use crate::diagnostic::{Diagnostics, Report};
use crate::document::Document;
use crate::format::Contents;
use crate::forward::Forwarding;
use crate::instance::Instance;
use crate::lane::Lanes;
use crate::pattern::Patterns;
pub use crate::policy::Policy;
use crate::service::Services;
use crate::space::Spaces;
use crate::{Map, lint};

#[derive(Clone, Debug, Default)]
pub struct Loaded {
    pub policy: Arc<Policy>,
    pub instances: Vec<Arc<Instance>>,
    pub warnings: Diagnostics,
}

struct Parsed {
    document: Document,
    contents: Contents,
    report: Report,
}

struct Compiled {
    from: Vec<Arc<Parsed>>,
    policy: Arc<Policy>,
    report: Report,
}

/// Loads documents again and again. One that has not changed is not read again, and a policy is
/// not compiled again when only documents of instances have changed.
#[derive(Default)]
pub struct Loader {
    options: Options,
    parsed: Map<String, Arc<Parsed>>,
    compiled: Option<Compiled>,
}

/// Loads documents once, with no registered functions.
pub fn load(documents: &[Document]) -> Result<Loaded, Diagnostics> {
    Loader::default().load(documents)
}

impl Loader {
    pub fn new(options: Options) -> Self {
        Self { options, ..Self::default() }
    }

    pub fn load(&mut self, documents: &[Document]) -> Result<Loaded, Diagnostics> {
        let parsed: Vec<_> = documents.iter().map(|document| self.parse(document)).collect();
        self.parsed = parsed.iter().map(|one| (one.document.name().to_owned(), one.clone())).collect();
        let mut report = Report::new(self.options.java);
        parsed.iter().for_each(|one| report.extend(&one.report));
        let unreadable = parsed.iter().any(|one| one.report.has_errors() && one.contents.is_empty());

        let from: Vec<_> = parsed.iter().filter(|one| one.contents.has_policy()).cloned().collect();
        let is_current = |last: &Compiled| last.from.iter().map(Arc::as_ptr).eq(from.iter().map(Arc::as_ptr));
        let compiled = self.compiled.take().filter(is_current).unwrap_or_else(|| self.compile(from));
        let compiled = self.compiled.insert(compiled);
        report.extend(&compiled.report);
        if report.has_errors() {
            // Whatever refers to an unreadable document would seem to dangle.
            return Err(if unreadable { report.finish().errors() } else { report.finish() });
        }
        let instances: Vec<_> = parsed.iter().flat_map(|one| &one.contents.instances).cloned().collect();
        lint::check(&compiled.policy, &instances, &mut report);
        Ok(Loaded { policy: compiled.policy.clone(), instances, warnings: report.finish() })
    }

    fn parse(&self, document: &Document) -> Arc<Parsed> {
        let known = self.parsed.get(document.name()).filter(|known| known.document == *document);
        known.cloned().unwrap_or_else(|| {
            let mut report = Report::new(self.options.java);
            let contents = Contents::read(document, &mut report);
            Arc::new(Parsed { document: document.clone(), contents, report })
        })
    }

    fn compile(&self, from: Vec<Arc<Parsed>>) -> Compiled {
        let report = Report::new(self.options.java);
        let mut compiler = Compiler { report, patterns: Patterns::default(), options: self.options.clone() };
        let all = || from.iter().map(|one| &one.contents);
        let spaces = Spaces::compile(all().flat_map(|one| &one.spaces), &mut compiler);
        let lanes = Lanes::compile(
            all().flat_map(|one| &one.lane_spaces),
            all().flat_map(|one| &one.sergo),
            &mut compiler,
        );
        let forwarding = Forwarding::compile(all().flat_map(|one| &one.tables), &mut compiler);
        let services = Services::compile(all().flat_map(|one| &one.services), &spaces, &lanes, &mut compiler);
        let policy = Policy { spaces, lanes, services, forwarding };
        Compiled { from, policy: Arc::new(policy), report: compiler.report }
    }
}
