//! A service, and the document that it becomes.

use liveway_policy::Document;
use serde_json::Value as Json;

use super::credential::Credential;
use super::fields::Fields;
use super::rules::Policy;

/// The policies of one service. Give it to [`Builder::service`](crate::Builder::service) or, as a [`Document`],
/// to [`Governance::set_policy`](crate::Governance::set_policy).
///
/// A request gets one policy: its method's, else its path's, else the service's. Each inherits what it does not
/// set, and counts inherited limits and breakers by itself. A path's own rate limits replace the service's. To keep
/// one, give it an [`id`](super::RateLimit::id) and add it to both.
///
/// ```
/// use std::time::Duration;
/// use liveway::policy::{Policy, Service};
///
/// let timeout = |seconds| Policy::new().timeout(Duration::from_secs(seconds));
/// let stock = Service::new("stock").policy(timeout(1)).path("/reports", timeout(30)).method("/items", "PUT", timeout(5));
///
/// // The same policy as a file.
/// let document = liveway::Document::from(stock);
/// println!("{}", String::from_utf8_lossy(document.content()));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Service {
    name: String,
    fields: Fields,
    /// Each path with its own fields.
    paths: Vec<(String, Fields)>,
}

impl Service {
    /// This process's own service, or one that it calls at its [instances](crate::Builder::instances).
    pub fn new(name: impl Into<String>) -> Self {
        let name = name.into();
        Self { fields: Fields::default().with("name", name.as_str()), name, paths: Vec::new() }
    }

    /// A host that is not yours, such as `api.example.com`. Calls go to their URL's own scheme, host and port,
    /// with no routing keys, baggage or deadline header. The caller applies its rate limits.
    pub fn external(host: impl Into<String>) -> Self {
        let service = Self::new(host);
        Self { fields: service.fields.with("external", true), ..service }
    }

    /// Adds another name or host for the service.
    pub fn alias(self, name: &str) -> Self {
        Self { fields: self.fields.with_item("aliases", name), ..self }
    }

    /// Admits the service `name` if it shows one of these credentials, which are all tokens or all for JWTs. Once any
    /// caller is given, all others are refused.
    pub fn caller(self, name: &str, credentials: impl IntoIterator<Item = Credential>) -> Self {
        let policy = Credential::policy_of(credentials).with("application", name);
        Self { fields: self.fields.with("authorized", true).with_item("authPolicies", policy), ..self }
    }

    /// Admits any caller that [`caller`](Self::caller) does not name if it shows one of these credentials. Whoever has
    /// them can claim any such name.
    pub fn other_callers(self, credentials: impl IntoIterator<Item = Credential>) -> Self {
        let policy = Credential::policy_of(credentials);
        Self { fields: self.fields.with("authorized", true).with("authPolicy", policy), ..self }
    }

    /// Sets the policy for the whole service, in place of any that was set before.
    pub fn policy(self, policy: Policy) -> Self {
        Self { fields: self.fields.with("servicePolicy", policy.0), ..self }
    }

    /// Sets the policy for a path and all below it. `*` matches any one segment. A gRPC service's path is its
    /// full name, such as `/shop.Orders`.
    pub fn path(self, path: &str, policy: Policy) -> Self {
        self.with_path(path, |fields| fields.with("servicePolicy", policy.0))
    }

    /// Sets the policy for one HTTP verb or gRPC method of a path.
    pub fn method(self, path: &str, method: &str, policy: Policy) -> Self {
        let method = Fields::default().with("name", method).with("servicePolicy", policy.0);
        self.with_path(path, |fields| fields.with_item("methods", method))
    }

    fn with_path(mut self, path: &str, change: impl FnOnce(Fields) -> Fields) -> Self {
        let fields = match self.paths.iter().position(|(known, _)| known == path) {
            Some(position) => self.paths.remove(position).1,
            None => Fields::default().with("path", path),
        };
        self.paths.push((path.to_owned(), change(fields)));
        self
    }
}

/// The document is JSON, and diagnostics call it `(code) NAME`.
impl From<Service> for Document {
    fn from(service: Service) -> Self {
        let mut fields = service.fields;
        for (_, path) in service.paths {
            fields = fields.with_item("paths", path);
        }
        Self::new(format!("(code) {}", service.name), format!("{:#}\n", Json::from(fields)))
    }
}
