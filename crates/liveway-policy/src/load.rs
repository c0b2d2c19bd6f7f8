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
pub use crate::policy::Policy;
use crate::service::Services;
use crate::space::{Spaces, WriteStop};
use crate::{Map, lint};

/// The result of a load that found no error.
#[derive(Clone, Debug, Default)]
pub struct Loaded {
    pub policy: Arc<Policy>,
    pub instances: Vec<Arc<Instance>>,
    pub warnings: Diagnostics,
}

/// Loads documents once, with no registered functions.
pub fn load(documents: &[Document]) -> Result<Loaded, Diagnostics> {
    Loader::default().load(documents)
}

/// Reads the instances that one document lists. No policy is compiled, and they are checked against none.
pub fn read_instances(document: &Document) -> Result<Vec<Arc<Instance>>, Diagnostics> {
    let mut report = Report::default();
    let contents = Contents::read(document, &mut report);
    if report.has_errors() { Err(report.finish().errors()) } else { Ok(contents.instances) }
}

/// Loads documents repeatedly, and reuses the work of the previous load.
///
/// A document that has not changed is not parsed again. The policy is not compiled again when only
/// documents of instances have changed.
#[derive(Default)]
pub struct Loader {
    options: Options,
    /// The documents of the previous load, by name.
    parsed: Map<String, Arc<Parsed>>,
    /// The policy of the previous load.
    compiled: Option<Compiled>,
}

impl Loader {
    pub fn new(options: Options) -> Self {
        Self { options, ..Self::default() }
    }

    /// Parses, compiles and checks the documents. One error fails the whole load.
    pub fn load(&mut self, documents: &[Document]) -> Result<Loaded, Diagnostics> {
        self.load_with_stops(documents, &[])
    }

    /// Loads documents that shifts have edited, with the writes that each shift stops.
    pub fn load_with_stops(
        &mut self,
        documents: &[Document],
        stops: &[WriteStop],
    ) -> Result<Loaded, Diagnostics> {
        let mut report = Report::new(self.options.java);

        let parsed = self.parse_all(documents);
        for document in &parsed {
            report.extend(&document.report);
        }

        let compiled = self.compile(&parsed, stops);
        report.extend(&compiled.report);

        if report.has_errors() {
            let diagnostics = report.finish();
            // Every reference to an unreadable document would seem to dangle, so warnings are left out.
            let has_unreadable = parsed.iter().any(|document| document.is_unreadable());
            return Err(if has_unreadable { diagnostics.errors() } else { diagnostics });
        }

        let instances: Vec<_> =
            parsed.iter().flat_map(|document| &document.contents.instances).cloned().collect();
        lint::check(&compiled.policy, &instances, &mut report);

        Ok(Loaded { policy: compiled.policy.clone(), instances, warnings: report.finish() })
    }

    /// Parses the documents, and remembers them in place of those of the previous load.
    fn parse_all(&mut self, documents: &[Document]) -> Vec<Arc<Parsed>> {
        let parsed: Vec<_> = documents.iter().map(|document| self.parse(document)).collect();

        let named = |parsed: &Arc<Parsed>| (parsed.document.name().to_owned(), parsed.clone());
        self.parsed = parsed.iter().map(named).collect();
        parsed
    }

    fn parse(&self, document: &Document) -> Arc<Parsed> {
        match self.parsed.get(document.name()) {
            Some(previous) if previous.document == *document => previous.clone(),
            _ => Arc::new(Parsed::new(document, &self.options)),
        }
    }

    /// Compiles the policy, unless the previous load compiled it from the same documents and stops.
    fn compile(&mut self, parsed: &[Arc<Parsed>], stops: &[WriteStop]) -> &Compiled {
        let sources: Vec<_> =
            parsed.iter().filter(|document| document.contents.has_policy()).cloned().collect();

        let reusable =
            self.compiled.take().filter(|previous| previous.is_from(&sources) && previous.stops == stops);
        let compiled = reusable.unwrap_or_else(|| Compiled::new(sources, stops, &self.options));
        self.compiled.insert(compiled)
    }
}

/// One document, what it holds, and the diagnostics from reading it.
struct Parsed {
    document: Document,
    contents: Contents,
    report: Report,
}

impl Parsed {
    fn new(document: &Document, options: &Options) -> Self {
        let mut report = Report::new(options.java);
        let contents = Contents::read(document, &mut report);
        Self { document: document.clone(), contents, report }
    }

    /// Whether an error kept everything in the document from being read.
    fn is_unreadable(&self) -> bool {
        self.report.has_errors() && self.contents.is_empty()
    }
}

/// A policy, the documents that it was compiled from, and the diagnostics from compiling it.
struct Compiled {
    sources: Vec<Arc<Parsed>>,
    stops: Vec<WriteStop>,
    policy: Arc<Policy>,
    report: Report,
}

impl Compiled {
    fn new(sources: Vec<Arc<Parsed>>, stops: &[WriteStop], options: &Options) -> Self {
        let written_spaces = sources.iter().flat_map(|source| &source.contents.spaces);
        let lane_spaces = sources.iter().flat_map(|source| &source.contents.lane_spaces);
        let sergo_rules = sources.iter().flat_map(|source| &source.contents.sergo);
        let tables = sources.iter().flat_map(|source| &source.contents.tables);
        let written_services = sources.iter().flat_map(|source| &source.contents.services);

        let mut compiler = Compiler::new(options.clone());
        let mut spaces = Spaces::compile(written_spaces, &mut compiler);
        for stop in stops {
            spaces.attach(stop);
        }
        let lanes = Lanes::compile(lane_spaces, sergo_rules, &mut compiler);
        let forwarding = Forwarding::compile(tables, &mut compiler);
        let services = Services::compile(written_services, &spaces, &lanes, &mut compiler);

        let policy = Arc::new(Policy {
            spaces,
            lanes,
            services,
            forwarding,
            reads_certificates: compiler.reads_certificates,
        });
        Self { sources, stops: stops.to_vec(), policy, report: compiler.report }
    }

    /// Whether the policy came from these documents, in this order. An unchanged document keeps its
    /// `Arc` from load to load, so comparing pointers is enough.
    fn is_from(&self, sources: &[Arc<Parsed>]) -> bool {
        self.sources.iter().map(Arc::as_ptr).eq(sources.iter().map(Arc::as_ptr))
    }
}
