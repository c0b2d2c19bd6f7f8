//! Finds the policy that governs a request, and decides whether the request is a write.

use super::compiled::{Group, Service, ServicePath};
use super::effective::EffectivePolicy;
use crate::format::service::ServiceType;
use crate::path::{normal, other_readings};
use crate::request::Request;

const HTTP_VERBS: [&str; 9] =
    ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "CONNECT"];

/// The one policy that governs a request, and how that policy reads the request.
#[derive(Clone, Copy, Debug)]
pub struct Governed<'s, 'r> {
    pub effective: &'s EffectivePolicy,
    /// The RPC method, or else the HTTP verb.
    pub method: &'r str,
    /// Whether `writeProtect` marks the request as a write.
    pub write: bool,
    /// Whether backends may read the path as one that is routed differently. A server or a gateway must then
    /// refuse the request.
    pub is_ambiguous: bool,
}

/// A URL path, read as `/service/method`.
#[derive(Clone, Copy)]
struct Rpc<'r> {
    service: &'r str,
    method: &'r str,
}

impl<'r> Rpc<'r> {
    #[inline]
    fn of(path: &'r str) -> Option<Self> {
        let (service, method) = path.trim_matches('/').rsplit_once('/')?;
        Some(Self { service, method })
    }

    /// Whether a request to an HTTP service has the shape of a gRPC call.
    ///
    /// Any client can send gRPC's content type. That must not let a request pass as one with another
    /// verb, so a method that is spelt like a verb does not count.
    #[inline]
    fn is_plausible(&self, verb: &str) -> bool {
        verb == "POST" && !self.service.contains('/') && !HTTP_VERBS.contains(&&*normal(self.method))
    }
}

impl Service {
    /// Finds the policy for a request to `group`. `grpc` says whether the request has gRPC's
    /// content type.
    #[inline]
    pub fn govern<'s, 'r>(&'s self, group: &Group, request: &Request<'r>, grpc: bool) -> Governed<'s, 'r> {
        let usual = self.govern_usual(group, request, grpc);
        if !group.has_paths {
            return usual;
        }
        let readings = other_readings(request.uri.path());
        if readings.is_empty() { usual } else { self.govern_for_all(usual, &readings, group, request, grpc) }
    }

    /// Governs the normal form of a request's path.
    #[inline]
    pub(super) fn govern_usual<'s, 'r>(
        &'s self,
        group: &Group,
        request: &Request<'r>,
        grpc: bool,
    ) -> Governed<'s, 'r> {
        let find = |path: &str| group.paths.find(path, self.is_rpc());
        self.govern_path(group, request.uri.path(), request.method.as_str(), grpc, find)
    }

    /// Governs one reading of a request's path. `find` looks a path up among the declared ones.
    #[inline]
    pub(super) fn govern_path<'s, 'r, 'g>(
        &'s self,
        group: &Group,
        url_path: &'r str,
        verb: &'r str,
        grpc: bool,
        find: impl FnOnce(&str) -> Option<&'g ServicePath>,
    ) -> Governed<'s, 'r> {
        let rpc = self.read_as_rpc(url_path, verb, grpc);

        let method = rpc.map_or(verb, |rpc| rpc.method);
        let path = match (self.kind, rpc) {
            (ServiceType::Http, _) | (_, None) => url_path,
            (ServiceType::RpcApp, Some(rpc)) => rpc.service,
            (ServiceType::RpcInterface, Some(_)) => "/",
        };
        let effective = &self.effective_policies[group.effective_of(find(path), [method, verb])];

        // If we cannot tell whether a request is an RPC, it counts as a write when either reading
        // would. A content type must not be enough to get a write past a READ unit.
        let write = effective.live.writes.as_ref().is_some_and(|writes| {
            let is_write = |method: &str| writes.allows(&normal(method));
            is_write(method) || self.method_by_other_reading(rpc, url_path, verb, grpc).is_some_and(is_write)
        });

        Governed { effective, method, write, is_ambiguous: false }
    }

    /// Reads a request as an RPC, if it is one for this service.
    #[inline]
    fn read_as_rpc<'r>(&self, path: &'r str, verb: &str, grpc: bool) -> Option<Rpc<'r>> {
        if self.is_rpc() {
            // The content type is ignored, since servers such as tonic route by the URL alone.
            Rpc::of(path)
        } else if grpc {
            Rpc::of(path).filter(|rpc| rpc.is_plausible(verb))
        } else {
            None
        }
    }

    /// The method that a request would have if `rpc` were the wrong reading of it. Returns `None` if
    /// the reading is not in doubt.
    #[inline]
    fn method_by_other_reading<'r>(
        &self,
        rpc: Option<Rpc<'r>>,
        path: &'r str,
        verb: &'r str,
        grpc: bool,
    ) -> Option<&'r str> {
        match rpc {
            Some(rpc) => {
                // With no package in the service's name, the path could be a plain HTTP one.
                let may_be_http = !self.is_rpc() && !rpc.service.contains('.');
                may_be_http.then_some(verb)
            }
            None if grpc => path.trim_end_matches('/').rsplit('/').next(),
            None => None,
        }
    }
}
