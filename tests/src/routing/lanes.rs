//! Tagging requests with lanes and labels, and routing by them.

use crate::rig::*;

const BETA: &[(&str, &str)] = &[("x-lane-code", "beta")];
const GRAY: &[(&str, &str)] = &[("x-lane-code", "gray")];

async fn caller(lanes: &str, policy: &str, members: &str) -> Rig {
    Rig::of(builder("caller", &[lanes, &service(policy)], members)).await
}

#[tokio::test]
async fn a_lane_keeps_to_its_instances_and_untagged_calls_keep_out_of_it() {
    let rig = caller(LANES, "", "plain s+stable b+beta").await;
    assert_eq!(
        [rig.reach("/", BETA).await, rig.reach("/", &[]).await, rig.reach("/", GRAY).await],
        ["b", "plain s", "plain s"]
    );
    assert_eq!(caller(LANES, "", "b+beta").await.ask("/", &[]).await, "no_instance");
    assert_eq!(
        caller(LANES, "", "s x+undefined").await.reach("/", &[("x-lane-code", "undefined")]).await,
        "s"
    );
}

#[tokio::test]
async fn a_lane_with_no_healthy_instance_falls_back_and_its_tag_travels_on() {
    let rig = caller(LANES, "", "s b+beta,state=hangup").await;
    assert_eq!(rig.ask("/", BETA).await, "s");
    assert_eq!(rig.seen()[0].header("x-lane-code"), "beta");
    assert_eq!(metric(&rig.governance.metrics(), &["lane_fallbacks"]), 1.0);
}

#[tokio::test]
async fn each_fallback_type_and_lane_policy_has_its_effect() {
    for (lane, policy, members, expected) in [
        ("fallbackType: REJECT", "", "s b+beta", "no_instance"),
        ("fallbackType: CUSTOM, fallbackLane: beta", "", "s b+beta", "b"),
        ("fallbackType: CUSTOM, fallbackLane: beta", "", "s", "no_instance"),
        ("fallbackType: REJECT", "lanePolicies: [{fallbackType: DEFAULT}]", "s b+beta", "s"),
        ("", "lanePolicies: [{fallbackType: CUSTOM, fallbackLanes: {gray: beta}}]", "s b+beta", "b"),
        ("", "lanePolicies: [{fallbackType: CUSTOM, fallbackLanes: {gray: beta}}]", "s b+beta g+gray", "g"),
        ("", "lanePolicies: [{fallbackType: CUSTOM}]", "s b+beta", "s"),
        ("", "lanePolicies: [{laneSpaceId: releases, lanes: {gray: beta}}]", "s b+beta g+gray", "b"),
        ("", "lanePolicies: [{laneSpaceId: other, lanes: {gray: beta}}]", "s b+beta g+gray", "g"),
        ("", "autoLaneEnabled: false", "s b+beta g+gray", "b g s"),
        ("", "autoLaneEnabled: false, lanePolicies: [{lanes: {gray: beta}}]", "s b+beta g+gray", "b"),
    ] {
        let lanes = edited(LANES, "{code: gray}", &format!("{{code: gray, {lane}}}"));
        assert_eq!(
            caller(&lanes, policy, members).await.reach("/", GRAY).await,
            expected,
            "{lane} {policy} {members}"
        );
    }
}

#[tokio::test]
async fn another_lane_space_falls_back_to_its_own_default_lane() {
    let other = "{id: other, lanes: [{code: main, defaultLane: true}, {code: beta}]}";
    let rig = Rig::of(builder("caller", &[LANES, other], "s b+beta m+main,x-lane-space-id=other")).await;
    assert_eq!(rig.reach("/", &[BETA[0], ("x-lane-space-id", "other")]).await, "m");
}

#[tokio::test]
async fn a_request_changes_its_cell_but_never_its_unit_to_find_its_lane() {
    let policy = service("livePolicy: {unitPolicy: UNIT}");
    let rig = Rig::of(
        builder("caller", &[SPACE, LANES, &policy], "ea@east-a eb@east-b+beta w@west-a")
            .location(at("east-a")),
    )
    .await;
    assert_eq!(rig.reach("/", &[BETA[0], ("x-live-uid", "alice")]).await, "eb");
    assert_eq!(rig.reach("/", &[BETA[0], ("x-live-uid", "bob")]).await, "w");
}

#[tokio::test(start_paused = true)]
async fn a_retry_stays_in_its_lane_unless_the_lane_is_unreachable() {
    let rig = caller(
        LANES,
        "clusterPolicy: {type: failover, retryPolicy: {retry: 1, errorCodes: [503]}}",
        "s b+beta",
    )
    .await;
    assert_eq!(
        rig.script(|seen| if seen.host == "b" { Act::Status(503) } else { Act::Name }).ask("/", BETA).await,
        "503"
    );
    assert_eq!(
        rig.script(|seen| if seen.host == "b" { Act::Refuse } else { Act::Name }).ask("/", BETA).await,
        "s"
    );
}

#[tokio::test]
async fn a_call_from_a_beta_instance_is_beta_only_with_own_lane() {
    for (own_lane, expected) in [(false, "s"), (true, "b")] {
        assert_eq!(
            Rig::of(builder("caller", &[LANES], "s b+beta").location(at("+beta")).own_lane(own_lane))
                .await
                .reach("/", &[])
                .await,
            expected
        );
    }
}

#[tokio::test]
async fn domains_and_paths_choose_the_rules_that_tag() {
    let rules = "rules: [{id: hosts, laneCode: gray, conditions: [{type: host, values: [Gray.test]}]}, {id: pay, laneCode: gray, conditions: [{type: query, key: pay, values: [new]}]}, ";
    let lanes = edited(
        LANES,
        "rules: [",
        &format!(
            "domains: [{{host: shop.test, rules: [testers], paths: [{{path: /pay, rules: [pay]}}]}}]\n{rules}"
        ),
    );
    let governance = govern("edge", &[&lanes], "").await;
    let (edge, inner) = (provider(governance.server_layer().edge()), provider(governance.server_layer()));
    for (app, url, headers, lane) in [
        (&edge, "http://shop.test/cart?pay=new", &[("x-beta", "1")][..], "/beta"),
        (&edge, "http://shop.test/pay/1?pay=new", &[("x-beta", "1")], "/gray"),
        (&edge, "http://shop.test/pay", &[("x-beta", "1")], "/stable"),
        (&edge, "http://other.test/?pay=new", &[], "/gray"),
        (&edge, "http://gray.test:81/", &[], "/gray"),
        (&edge, "http://other.test/", BETA, "/stable"),
        (&inner, "http://other.test/?pay=new", &[], "/stable"),
        (&inner, "http://other.test/", BETA, "/beta"),
        (&inner, "http://shop.test/", &[("x-beta", "1")], "/beta"),
    ] {
        assert_eq!(ask(app, url, headers).await, lane, "{url} {headers:?}");
    }
}

#[tokio::test]
async fn ratios_share_one_draw_and_can_be_stable_for_each_user() {
    let lanes = edited(
        LANES,
        "rules: [",
        "rules: [{id: a, laneCode: gray, ratio: 0.1}, {id: b, laneCode: beta, ratio: 0.3}, ",
    );
    for stable in [false, true] {
        let app = provider(
            builder("edge", &[SPACE, &lanes], "")
                .stable_ratios(stable)
                .build()
                .await
                .unwrap()
                .server_layer()
                .edge(),
        );
        let (mut gray, mut beta, mut changed) = (0, 0, 0);
        for user in 0..2_000 {
            let url = format!("http://shop.test/?user=u{user}");
            let lane = ask(&app, &url, &[]).await;
            (gray, beta) =
                (gray + i32::from(lane.ends_with("gray")), beta + i32::from(lane.ends_with("beta")));
            changed += i32::from(ask(&app, &url, &[]).await != lane);
        }
        assert!(
            (gray - 200).abs() < 50 && (beta - 600).abs() < 70 && (changed == 0) == stable,
            "{gray} {beta} {changed}"
        );
    }
}

const SERGO: &str = "
apiVersion: traffic.opensergo.io/v1alpha1
kind: WorkloadLabelRule
metadata: {name: canaries}
spec: {workloadLabels: [gray], selector: {app: svc, track: canary}}
---
apiVersion: traffic.opensergo.io/v1alpha1
kind: TrafficLabelRule
spec:
  selector: {app: front}
  trafficLabel: gray
  match:
  - {condition: '==', type: header, key: X-Customer, value: 42}
  - {condition: '==', type: path, value: /home}
";

#[tokio::test]
async fn a_traffic_rule_labels_requests_that_match_all_of_it_in_its_application() {
    let lane = async |edit: (&str, &str), path: &str, more: (&str, &str)| {
        ask(
            &provider(govern("front", &[&edited(SERGO, edit.0, edit.1)], "").await.server_layer()),
            path,
            &[("x-customer", "42"), more],
        )
        .await
    };
    let (same, nothing) = (("gray", "gray"), ("a", "b"));
    assert_eq!(lane(same, "/home?a=b", nothing).await, "/gray");
    assert_eq!(lane(same, "/home/more", nothing).await, "/");
    assert_eq!(lane(same, "/home", ("baggage", "OpenSergo-Label=blue")).await, "/blue");
    assert_eq!(lane(("trafficLabel: gray", "trafficLabel: red"), "/home", nothing).await, "/red");
    for edit in [
        ("app: front", "app: back"),
        ("X-Customer", "X-Other"),
        ("value: 42", "value: 43"),
        ("type: header", "type: path"),
    ] {
        assert_eq!(lane(edit, "/home", nothing).await, "/", "{edit:?}");
    }
    assert!(liveway_policy::load::load(&documents(&[&edited(SERGO, "'=='", "'!='")])).is_err());
}

#[tokio::test]
async fn a_label_goes_to_its_workloads_or_else_to_the_unlabelled() {
    let members = "plain canary,track=canary blue,OpenSergo-Label=blue red,traffic.opensergo.io/label=red";
    for lanes in ["[]", LANES] {
        let rig = Rig::of(builder("caller", &[SERGO, lanes], members)).await;
        for (label, expected) in
            [("gray", "canary"), ("blue", "blue"), ("red", "red"), ("green", "plain"), ("", "plain")]
        {
            assert_eq!(
                rig.reach("/", &[("baggage", &format!("OpenSergo-Label={label}"))]).await,
                expected,
                "{label} {lanes}"
            );
        }
        rig.ask("/", &[("baggage", "OpenSergo-Label=green")]).await;
        assert!(rig.seen()[0].header("baggage").contains("OpenSergo-Label=green"));
    }
    for edit in [("[gray]", "[pink]"), ("track: canary", "track: other")] {
        let rig =
            Rig::of(builder("caller", &[&edited(SERGO, edit.0, edit.1)], "plain canary,track=canary")).await;
        assert!(rig.reach("/", GRAY).await.contains("plain"), "{edit:?}");
    }
}

#[tokio::test]
async fn a_label_that_only_a_traffic_rule_names_is_a_lane_beside_a_lane_spaces() {
    let rule = "{kind: TrafficLabelRule, spec: {trafficLabel: blue, match: [{type: path, condition: '==', value: /a}]}}";
    let rig = Rig::of(builder("caller", &[LANES, rule], "stable blue+blue")).await;
    assert_eq!(rig.reach("/", &[("baggage", "OpenSergo-Label=blue")]).await, "blue");
}
