//! The programs are in `examples/`. This library has the manual's Rust compiled as doctests.

macro_rules! pages {
    ($($module:ident: $path:literal,)*) => {$(
        #[cfg(doctest)]
        #[doc = include_str!(concat!("../../../", $path))]
        mod $module {}
    )*};
}

pages! {
    readme: "README.md",
    access_log: "docs/access-log.md",
    layers: "docs/layers.md",
    one_service: "docs/one-service.md",
    operating: "docs/operating.md",
    propagation: "docs/propagation.md",
    traces: "docs/traces.md",
    units: "docs/units.md",
}

#[cfg(feature = "dns")]
pages! { dns: "docs/dns.md", }

#[cfg(feature = "etcd")]
pages! { fleet: "docs/fleet.md", }

#[cfg(feature = "redis")]
pages! { redis: "docs/redis.md", }
