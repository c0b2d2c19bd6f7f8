//! Which unit a caller picks, and which accepts.

use liveway::{Governance, Location};
use proptest::prelude::*;

use crate::rig::*;

pub(super) const ALICE: &[(&str, &str)] = &[("x-live-uid", "alice")];
pub(super) const BOB: &[(&str, &str)] = &[("x-live-uid", "bob")];
const ONE_EACH: &str = "e@east-a w@west-a";

pub(super) async fn caller(space: &str, live: &str, place: &str, members: &str) -> Rig {
    Rig::of(
        builder("caller", &[space, &service(&format!("livePolicy: {{{live}}}"))], members)
            .location(at(place)),
    )
    .await
}

pub(super) async fn callee(space: &str, live: &str, place: &str) -> axum::Router {
    let builder = builder("svc", &[space, &service(&format!("livePolicy: {{{live}}}"))], "")
        .location(at(place))
        .exempt_path("/healthz");
    provider(builder.build().await.unwrap().server_layer())
}

#[tokio::test]
async fn each_unit_policy_picks_its_unit() {
    for (policy, place, for_alice, for_bob) in [
        ("UNIT", "west-a", "e", "w"),
        ("CENTER", "west-a", "e", "e"),
        ("PREFER_LOCAL_UNIT", "west-a", "w", "w"),
        ("PREFER_LOCAL_UNIT", "", "e", "w"),
        ("NONE", "west-a", "w", "w"),
        ("NONE", "", "e w", "e w"),
    ] {
        let rig = caller(SPACE, &format!("unitPolicy: {policy}"), place, ONE_EACH).await;
        assert_eq!(
            [rig.reach("/", ALICE).await, rig.reach("/", BOB).await],
            [for_alice, for_bob],
            "{policy} at {place}"
        );
    }
}

#[tokio::test]
async fn unit_never_falls_back_and_prefer_local_does() {
    assert_eq!(
        caller(SPACE, "unitPolicy: UNIT", "west-a", "e@east-a").await.ask("/", BOB).await,
        "no_instance"
    );
    assert_eq!(
        caller(SPACE, "unitPolicy: PREFER_LOCAL_UNIT", "west-a", "e@east-a").await.ask("/", BOB).await,
        "e"
    );
    let closed = edited(SPACE, "{code: west,", "{code: west, accessMode: NONE,");
    assert_eq!(
        caller(&closed, "unitPolicy: PREFER_LOCAL_UNIT", "west-a", ONE_EACH).await.ask("/", BOB).await,
        "e"
    );
}

#[tokio::test(start_paused = true)]
async fn when_a_unit_stops_answering_its_callers_fail_over_to_the_centre() {
    let policy = service("livePolicy: {unitPolicy: PREFER_LOCAL_UNIT}, clusterPolicy: {type: failover}");
    let rig = Rig::of(
        builder("caller", &[SPACE, &policy], "e@east-a w1@west-a w2@west-a w3@west-b").location(at("west-a")),
    )
    .await;
    rig.script(|seen| if seen.host == "e" { Act::Name } else { Act::Refuse });
    assert_eq!(rig.run(3).await, "e e e");
    assert_eq!(rig.seen().len(), 6);
    assert_eq!(metric(&rig.governance.metrics(), &["cross_unit_calls"]), 3.0);
}

#[tokio::test]
async fn a_unit_below_its_threshold_spills_the_shortfall() {
    let live = |thresholds: &str| format!("unitPolicy: PREFER_LOCAL_UNIT, {thresholds}");
    caller(SPACE, &live("defaultUnitThreshold: 4"), "west-a", ONE_EACH)
        .await
        .spreads(BOB, &[("w", 25.0), ("e", 75.0)])
        .await;
    let named = live("defaultUnitThreshold: 4, unitRemotes: [{name: west, type: INSTANCES, threshold: 2}]");
    caller(SPACE, &named, "west-a", ONE_EACH).await.spreads(BOB, &[("w", 50.0), ("e", 50.0)]).await;
}

#[tokio::test]
async fn thresholds_are_inherited_by_paths() {
    let policy = "{name: svc, groups: [{defaultGroup: true, paths: [{path: /, servicePolicy: {livePolicy: {writeProtect: false}}}],
        servicePolicy: {livePolicy: {unitPolicy: PREFER_LOCAL_UNIT, unitRemotes: [{name: west, threshold: 2}]}}}]}";
    Rig::of(builder("caller", &[SPACE, policy], ONE_EACH).location(at("west-a")))
        .await
        .spreads(BOB, &[("w", 50.0), ("e", 50.0)])
        .await;
}

#[tokio::test]
async fn a_read_only_unit_refuses_what_write_protect_marks_on_both_sides() {
    let space = edited(SPACE, "{code: west,", "{code: west, accessMode: READ_ONLY,");
    for (marks, line, refused) in [
        ("writeProtect: false", "POST /", false),
        ("writeProtect: true", "GET /", true),
        ("writeProtect: true, methods: [POST]", "GET /", false),
        ("writeProtect: true, methods: [POST]", "POST /", true),
        ("writeProtect: true, methodPrefixes: [Pla]", PLACE, true),
        ("writeProtect: true, methodPrefixes: [Get]", PLACE, false),
    ] {
        let live = format!("unitPolicy: UNIT, {marks}");
        assert_eq!(
            caller(&space, &live, "", ONE_EACH).await.ask(line, BOB).await,
            if refused { "unit_unavailable" } else { "w" },
            "{marks} {line}"
        );
        assert_eq!(
            ask(&callee(&space, &live, "west-a").await, line, BOB).await,
            if refused { "unit_unavailable" } else { "bob/" },
            "{marks} {line}"
        );
    }
}

#[tokio::test]
async fn the_guard_answers_with_joylives_statuses_and_never_names_the_user() {
    let (west, closed) = (
        callee(SPACE, "unitPolicy: UNIT", "west-a").await,
        edited(SPACE, "{code: west,", "{code: west, accessMode: NONE,"),
    );
    for (app, headers, reason, status, code) in [
        (&west, ALICE, "wrong_unit", 416, "11"),
        (&west, &[], "no_user", 403, "13"),
        (&west, &[BOB[0], ("x-live-space-id", "other")], "wrong_space", 403, "13"),
        (&west, &[BOB[0], ("x-live-rule-id", "other")], "unknown_rule", 403, "13"),
        (&callee(SPACE, "unitPolicy: CENTER", "west-a").await, BOB, "wrong_unit", 416, "11"),
        (&callee(&closed, "", "west-a").await, BOB, "unit_closed", 416, "11"),
    ] {
        let (http, grpc) = (send(app, request("/", headers)).await, send(app, request(PLACE, headers)).await);
        assert_eq!((http.outcome().as_str(), http.status, grpc.field("grpc-status")), (reason, status, code));
        assert!(!http.text.contains("alice") && !http.text.contains("bob"), "{http:?}");
    }
    assert_eq!(ask(&west, "/healthz", &[]).await, "/");
    assert_eq!(ask(&callee(SPACE, "", "west-a").await, "/", &[]).await, "/");
    assert_eq!(ask(&callee(SPACE, "unitPolicy: UNIT", "").await, "/", ALICE).await, "alice/");
}

#[tokio::test]
async fn a_listed_user_is_refused_by_the_unit_that_owns_the_slot() {
    let space = edited(SPACE, "{code: west, ranges", "{code: west, allows: [alice], ranges");
    assert_eq!(ask(&callee(&space, "unitPolicy: UNIT", "east-a").await, "/", ALICE).await, "wrong_unit");
    assert_eq!(ask(&callee(&space, "unitPolicy: UNIT", "west-a").await, "/", ALICE).await, "alice/");
}

#[tokio::test]
async fn a_call_with_no_rule_says_so_unless_the_location_has_one() {
    let space = edited(SPACE, "  domains:", "    - {id: western, units: [{code: west}]}\n  domains:");
    assert_eq!(caller(&space, "unitPolicy: UNIT", "east-a", ONE_EACH).await.ask("/", ALICE).await, "no_rule");
    let rig = Rig::of(
        builder("caller", &[&space, &service("livePolicy: {unitPolicy: UNIT}")], ONE_EACH)
            .location(at("east-a").rule("western")),
    )
    .await;
    assert_eq!(rig.ask("/", ALICE).await, "w");
    let seen = rig.seen().remove(0);
    assert_eq!([seen.header("x-live-space-id"), seen.header("x-live-rule-id")], ["shop", "western"]);
}

#[tokio::test]
async fn several_spaces_keep_their_instances_apart() {
    let other = SPACE.replace("id: shop", "id: bank").replace("shop.test", "bank.test");
    let members = "s@east-a,x-live-space-id=shop b@east-a,x-live-space-id=bank";
    let rig = Rig::of(
        builder("caller", &[SPACE, &other, &service("livePolicy: {unitPolicy: UNIT}")], members)
            .location(at("east-a").space("shop")),
    )
    .await;
    assert_eq!(
        [rig.reach("/", ALICE).await, rig.reach("/", &[ALICE[0], ("x-live-space-id", "bank")]).await],
        ["s", "b"]
    );
}

#[tokio::test]
async fn a_process_in_an_unknown_unit_or_cell_does_not_start() {
    for (location, cause) in [(at("eats-a"), "did you mean `east`?"), (at("east-c"), "cell, `east-c`")] {
        assert!(
            builder("svc", &[SPACE], "")
                .location(location)
                .build()
                .await
                .unwrap_err()
                .to_string()
                .contains(cause)
        );
    }
    assert!(matches!(
        Governance::builder("svc").trusted_proxy("nearby").build().await,
        Err(liveway::Error::Setting(_))
    ));
}

#[test]
fn the_location_is_read_from_joylives_and_opensergos_variables() {
    let read = |variables: &[(&str, &str)]| {
        Location::from_variables(|name| {
            variables.iter().find(|(own, _)| *own == name).map(|(_, value)| value.to_string())
        })
    };
    let joylive = [
        ("APPLICATION_LOCATION_UNIT", "east"),
        ("APPLICATION_LOCATION_CELL", "east-a"),
        ("APPLICATION_LOCATION_LANE", "beta"),
        ("CONFIG_LIVESPACE_ID", "shop"),
    ];
    assert_eq!(read(&joylive).unwrap(), at("east-a+beta").space("shop"));
    let file = folder(&[("sergo.json", r#"{"OPENSERGO_LABEL": "blue"}"#)]);
    let path = file.path().join("sergo.json");
    let (by_file, inline) = (
        ("OPENSERGO_BOOTSTRAP", path.to_str().unwrap()),
        ("OPENSERGO_BOOTSTRAP_CONFIG", r#"{"endpoint": "a:1", "OPENSERGO_LABEL": "gray"}"#),
    );
    assert_eq!(read(&[by_file]).unwrap().get("lane"), Some("blue"));
    assert_eq!(read(&[by_file, inline]).unwrap().get("lane"), Some("gray"));
    assert_eq!(
        read(&[("OPENSERGO_BOOTSTRAP_CONFIG", "{")]).unwrap_err().variable(),
        "OPENSERGO_BOOTSTRAP_CONFIG"
    );
}

/// Units with overlapping ranges, gaps, and users and prefixes that several of them claim.
pub(crate) fn any_space() -> impl Strategy<Value = String> {
    let names = |most| prop::collection::vec("[ab]{1,2}", 0..most);
    let route = (
        prop::collection::vec((0..20u32, 0..20u32), 0..3),
        names(3),
        names(2),
        prop::sample::select(&["READ_WRITE", "READ_WRITE", "READ", "NONE"][..]),
        names(2),
        0..3,
    );
    (prop::collection::vec(route, 1..=3), prop::sample::select(&["CENTER", "REJECT"][..])).prop_map(|(routes, missing)| {
        let units = routes.iter().enumerate().map(|(n, route)| format!("{{code: u{n}, type: {}, accessMode: {}, cells: [{{code: u{n}-a}}, {{code: u{n}-b}}]}}", ["CENTER", "UNIT"][n.min(1)], route.3));
        let units = units.chain((routes.len()..3).map(|n| format!("{{code: u{n}, cells: [{{code: u{n}-a}}, {{code: u{n}-b}}]}}"))).collect::<Vec<_>>().join(", ");
        let routes = routes.iter().enumerate().map(|(n, (ranges, allows, prefixes, _, pinned, weight))| {
            let ranges = ranges.iter().map(|(from, length)| format!("{{from: {from}, to: {}}}", from + length)).collect::<Vec<_>>().join(", ");
            format!("{{code: u{n}, ranges: [{ranges}], allows: {allows:?}, prefixes: {prefixes:?}, cells: [{{code: u{n}-a, weight: 1}}, {{code: u{n}-b, weight: {weight}, allows: {pinned:?}}}]}}")
        });
        let rule = format!("{{id: users, variable: user, variableFunction: BKDRHash, modulo: 20, variableMissingAction: {missing}, units: [{}]}}", routes.collect::<Vec<_>>().join(", "));
        format!("spec: {{id: shop, units: [{units}], unitRules: [{rule}], variables: [{{name: user, sources: [{{name: q, scope: QUERY, key: user}}]}}], domains: [{{host: shop.test, paths: [{{ruleId: users}}]}}]}}")
    })
}

proptest! {
    #![proptest_config(seeded(96))]

    #[test]
    fn under_unit_at_most_one_unit_accepts_a_user_and_callers_pick_that_one(space in any_space(), users in prop::collection::vec("[abc]{0,3}", 12)) {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            const LIVE: &str = "unitPolicy: UNIT, writeProtect: true, methods: [POST]";
            let cells = ["u0-a", "u0-b", "u1-a", "u1-b", "u2-a", "u2-b"];
            let rig = caller(&space, LIVE, "", &cells.map(|cell| format!("{cell}@{cell}")).join(" ")).await;
            let providers = futures_util::future::join_all(cells.map(|cell| callee(&space, LIVE, cell))).await;
            for (user, line) in users.iter().zip(["GET /", "POST /"].iter().cycle()) {
                let (headers, mut accepting) = ([("x-live-uid", user.as_str())], Vec::new());
                for (cell, provider) in cells.iter().zip(&providers) {
                    accepting.extend((send(provider, request(line, &headers)).await.status == 200).then_some(*cell));
                }
                let picked = rig.ask(line, &headers).await;
                assert!(accepting.iter().all(|cell| cell[..2] == accepting[0][..2]), "{user:?} is accepted by {accepting:?}");
                assert_eq!(cells.contains(&picked.as_str()), !accepting.is_empty(), "{user:?}: {picked}, and {accepting:?} accept");
                assert!(accepting.is_empty() || accepting.contains(&picked.as_str()), "{user:?}: {picked} is not among {accepting:?}");
            }
        });
    }
}

#[tokio::test]
async fn a_location_in_a_space_that_the_policy_lacks_does_not_start() {
    let error = builder("svc", &[SPACE], "").location(at("east-a").space("shpo")).build().await.unwrap_err();
    assert!(error.to_string().contains("did you mean `shop`?"), "{error}");
}

#[tokio::test]
async fn a_write_is_stopped_whatever_its_content_type_and_behind_an_edge_too() {
    let frozen = edited(SPACE, "type: CENTER", "type: CENTER, accessMode: READ");
    let policy = service("livePolicy: {writeProtect: true, methods: [POST, DELETE, Place]}");
    let governance = builder("svc", &[&frozen, &policy], "").location(at("east-a")).build().await.unwrap();
    for app in [provider(governance.server_layer()), provider(governance.server_layer().edge())] {
        for (line, outcome) in [
            ("DELETE /items/17", "unit_closed"),
            ("POST /items/17", "unit_closed"),
            ("POST /a.b/c/17", "unit_closed"),
            ("POST /a.b/GET", "unit_closed"),
            ("POST /rpc/shop.Orders/Place", "unit_closed"),
            ("PUT /shop.Orders/Place", "unit_closed"),
            ("POST /shop.Orders/%50lace", "unit_closed"),
            ("POST /shop.Orders/Follow", "/"),
        ] {
            assert_eq!(ask(&app, line, &[("content-type", "application/grpc")]).await, outcome, "{line}");
        }
    }
}
