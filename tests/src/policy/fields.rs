//! Each field of a live space changes an outcome.

use serde_json::{Value as Json, json};

use crate::rig::*;

const FULL: &str = "
spec:
  id: shop
  units:
    - {code: east, type: CENTER, accessMode: READ_WRITE, cells: [{code: east-a, accessMode: READ_WRITE}, {code: east-b}]}
    - {code: west, type: UNIT, cells: [{code: west-a}]}
  variables:
    - {name: user, sources: [{name: query, scope: QUERY, key: user}, {name: cookie, scope: COOKIE, key: who}]}
    - {name: shop, sources: [{name: query, scope: HEADER, key: x-shop}]}
  unitRules:
    - id: users
      liveType: CROSS_REGION_LIVE
      variable: user
      variableSource: query
      variableFunction: BKDRHash
      variableMissingAction: CENTER
      modulo: 10000
      units:
        - {code: east, ranges: [{from: 0, to: 5000}], cells: [{code: east-a, weight: 1}, {code: east-b, weight: 0}]}
        - {code: west, allows: [], prefixes: [], ranges: [{from: 5000, to: 10000}]}
    - {id: western, variable: user, variableSource: query, units: [{code: west}]}
  domains:
    - host: shop.test
      liveType: CROSS_REGION_LIVE
      unitDomainEnabled: false
      unitDomains: [{unit: west, host: west.shop.test}]
      paths:
        - path: /
          ruleId: users
          customVariableSource: false
          variable: user
          variableSource: cookie
          bizVariableEnabled: false
          bizVariableName: kind
          bizVariableScope: QUERY
          bizVariableRules: [{value: order, ruleId: western}]
";

const MEMBERS: &str = "instances:
- {service: shop.test, address: 'ea:1', unit: east, cell: east-a}
- {service: shop.test, address: 'eb:1', unit: east, cell: east-b}
- {service: shop.test, address: 'wa:1', unit: west, cell: west-a}";

/// The instances that a gateway at `place` could call, or its refusal. The request names alice in its
/// query, and bob in a cookie and a header.
fn outcome(edits: &[(&str, &str)], place: &str, url: &str) -> Json {
    let space = edits.iter().fold(FULL.to_owned(), |space, (old, new)| edited(&space, old, new));
    let summary = explained(
        &load(&[&space, MEMBERS]),
        place,
        url,
        &[("cookie", "a=b; WHO=bob"), ("x-shop", "bob"), ("x-kind", "order"), ("kind", "gift")],
    );
    if summary["refusal"].is_null() { summary["instances"].clone() } else { summary["refusal"].clone() }
}

#[test]
fn each_field_of_a_space_changes_where_a_request_goes() {
    const ALICE: &str = "http://shop.test/mall/order?user=alice&kind=order";
    let (west, custom, business) = (
        json!(["wa:1"]),
        ("customVariableSource: false", "customVariableSource: true"),
        ("bizVariableEnabled: false", "bizVariableEnabled: true"),
    );
    let anywhere = json!(["ea:1", "wa:1"]);
    assert_eq!(outcome(&[], "", ALICE), json!(["ea:1"]));
    for (edits, expected) in [
        (&[("CENTER, accessMode: READ_WRITE", "CENTER, accessMode: NONE")][..], json!("unit_unavailable")),
        (&[("east-a, accessMode: READ_WRITE", "east-a, accessMode: NONE")], json!("no_cell")),
        (&[("scope: QUERY, key: user", "scope: HEADER, key: x-shop")], west.clone()),
        (&[("key: user", "key: kind")], west.clone()),
        (&[("      variable: user", "      variable: shop")], west.clone()),
        (&[("      variableSource: query", "      variableSource: cookie")], west.clone()),
        (&[("BKDRHash", "Other")], json!("no_unit")),
        (&[("modulo: 10000", "modulo: 9000")], west.clone()),
        (&[("users\n      liveType: CROSS", "users\n      liveType: ONE")], anywhere.clone()),
        (&[("test\n      liveType: CROSS", "test\n      liveType: ONE")], anywhere),
        (&[("allows: []", "allows: [alice]")], west.clone()),
        (&[("prefixes: []", "prefixes: [al]")], west.clone()),
        (&[("from: 0", "from: 3041")], json!("no_unit")),
        (&[("to: 5000", "to: 3040"), ("from: 5000", "from: 3040")], west.clone()),
        (&[("weight: 0", "weight: 1")], json!(["ea:1", "eb:1"])),
        (&[("weight: 0", "allows: [alice]")], json!(["eb:1"])),
        (&[("weight: 0", "prefixes: [ali]")], json!(["eb:1"])),
        (&[("host: shop.test", "host: other.test")], json!("no_rule")),
        (&[("path: /\n", "path: /mall/or\n")], json!("no_rule")),
        (&[("path: /\n", "path: /mall\n          matchType: EQUAL\n")], json!("no_rule")),
        (&[("      paths:", "      paths:\n        - {path: /mall, ruleId: western}")], west.clone()),
        (&[("ruleId: users", "ruleId: western")], west.clone()),
        (&[custom], west.clone()),
        (&[custom, ("variableSource: cookie", "variableSource: query")], json!(["ea:1"])),
        (&[custom, ("variable: user\n          variableSource: cookie", "variable: shop")], west.clone()),
        (&[business], west.clone()),
        (&[business, ("Scope: QUERY", "Scope: HEADER")], json!(["ea:1"])),
        (&[business, ("Scope: QUERY", "Scope: HEADER"), ("Name: kind", "Name: x-kind")], west),
        (&[business, ("value: order", "value: gift")], json!(["ea:1"])),
        (&[business, ("ruleId: western}", "ruleId: users}")], json!(["ea:1"])),
    ] {
        assert_eq!(outcome(edits, "", ALICE), expected, "{edits:?}");
    }
}

#[test]
fn a_request_with_no_user_goes_to_the_centre_or_is_refused() {
    let nobody = |edits| outcome(edits, "", "http://shop.test/?user=");
    assert_eq!(nobody(&[]), json!(["ea:1"]));
    assert_eq!(nobody(&[("type: CENTER", "type: unit"), ("type: UNIT", "type: CENTER")]), json!(["wa:1"]));
    assert_eq!(nobody(&[("Action: CENTER", "Action: REJECT")]), "no_user");
}

#[test]
fn a_subdomain_has_its_domains_paths_and_does_not_force_its_unit() {
    assert_eq!(outcome(&[], "", "http://WEST.shop.test:8080/?user=alice"), json!(["ea:1"]));
    assert_eq!(outcome(&[], "", "http://west-shop.test/?user=alice"), "unknown_service");
    assert_eq!(
        outcome(&[(", host: west.shop.test", "")], "", "http://west-shop.test/?user=alice"),
        json!(["ea:1"])
    );
}

#[test]
fn only_a_gateway_in_another_unit_forwards_to_an_enabled_subdomain() {
    let (enabled, bob) =
        (("unitDomainEnabled: false", "unitDomainEnabled: true"), "http://shop.test/?user=bob");
    assert_eq!(outcome(&[enabled], "east-a", bob), Json::Null);
    for (edits, place) in [
        (&[][..], "east-a"),
        (&[enabled], ""),
        (&[enabled], "west-a"),
        (&[enabled, ("{unit: west,", "{unit: east,")], "east-a"),
    ] {
        assert_eq!(outcome(edits, place, bob), json!(["wa:1"]), "{edits:?} at {place}");
    }
}
