//! `liveway diff`.

use crate::rig::*;

async fn diff(old: &[&str], new: &[&str]) -> Ran {
    let [old, new] = [old, new].map(|texts| folder(&[("all.yaml", &texts.join("\n---\n"))]));
    liveway(&format!("diff {} {}", old.path().display(), new.path().display())).await
}

#[tokio::test]
async fn it_says_exactly_who_moves_and_warns_while_both_units_take_writes() {
    let moved = edited(
        &SPACE.replace("5000", "3750"),
        "{code: east, ranges",
        "{code: east, allows: [bob], prefixes: [vip], ranges",
    );
    let parts = [
        "12.5% of users (1250 of 10000 slots) move from `east` to `west`",
        "user \"bob\" moves from `west` to `east`",
        "prefix \"vip\"",
        "warning: users move from `east` to `west`",
    ];
    diff(&[SPACE], &[&moved]).await.says(0, &parts);
    let frozen = edited(SPACE, "type: CENTER", "type: CENTER, accessMode: READ");
    let safe = diff(&[&frozen], &[&SPACE.replace("5000", "0")]).await;
    assert!(
        !safe
            .says(0, &["50% of users", r#"`east` accessMode: "READ" -> "READ_WRITE""#])
            .out
            .contains("warning")
    );
    diff(&[SPACE], &[&SPACE.replace("10000", "20000").replace("5000", "10000")])
        .await
        .says(0, &["25% of users (5000 of 20000 slots) move from `west` to `east`"]);
    diff(&[SPACE], &[&edited(SPACE, "to: 5000", "to: 4999")])
        .await
        .says(0, &["0.01% of users", "will be refused"]);
    assert_eq!(diff(&[SPACE, LANES], &[LANES, SPACE]).await.out, "no change\n");
}

#[tokio::test]
async fn it_shows_lanes_and_the_policies_that_are_in_effect() {
    let policy = |retry: u8| {
        format!(
            "{{name: svc, groups: [{{servicePolicy: {{clusterPolicy: {{retryPolicy: {{retry: {retry}}}}}}}, paths: [{{path: /a}}]}}]}}"
        )
    };
    let parts = [
        "lanes `gray`: removed",
        "rules `testers` ratio: added 0.5",
        "service `svc` `default /a` clusterPolicy.retryPolicy.retry: 1 -> 2",
    ];
    diff(
        &[LANES, &policy(1)],
        &[&edited(&edited(LANES, ", {code: gray}", ""), "laneCode", "ratio: 0.5, laneCode"), &policy(2)],
    )
    .await
    .says(0, &parts);
    diff(&[LANES], &["{"]).await.says(1, &["all.yaml"]);
}

#[tokio::test]
async fn it_finds_users_who_move_without_a_range_being_edited() {
    let second = "  unitRules:\n    - {id: v2, variableFunction: BKDRHash, modulo: 10000, units: [{code: east, ranges: {from: 0, to: 1000}}, {code: west, ranges: {from: 1000, to: 10000}}]}";
    let both = edited(SPACE, "  unitRules:", second);
    let parts = ["rule `users` -> `v2`: 40% of users", "warning: users move from `east` to `west`"];
    diff(&[&both], &[&edited(&both, "ruleId: users", "ruleId: v2")]).await.says(0, &parts);
    diff(&[&both], &[&edited(&both, "paths: [", "paths: [{path: /cart, ruleId: v2}, ")])
        .await
        .says(0, &parts);
    diff(&[SPACE], &[&edited(SPACE, "key: user", "key: uid")]).await.says(0, &["any user may change unit"]);
    diff(&[SPACE], &[&edited(SPACE, "BKDRHash", "BKDHash")]).await.says(0, &["`BKDHash` is unknown"]);
    let prefixed = edited(SPACE, "{code: west, ranges", "{code: west, prefixes: [a], ranges");
    diff(&[SPACE], &[&prefixed]).await.says(0, &["warning: users move from `east` to `west`"]);
    assert!(
        !diff(&[&prefixed], &[SPACE])
            .await
            .says(0, &["warning: users move from `west` to `east`"])
            .out
            .contains("refused")
    );
    let (frozen, moved) =
        (edited(SPACE, "type: CENTER", "type: CENTER, accessMode: READ"), SPACE.replace("5000", "0"));
    for (policy, warns) in [("", true), ("livePolicy: {writeProtect: true}", false)] {
        let ran = diff(&[&frozen, &service(policy)], &[&moved, &service(policy)]).await;
        assert_eq!(ran.says(0, &[]).out.contains("warning"), warns);
    }
}

#[tokio::test]
async fn it_shows_a_new_path_a_lost_alias_and_a_new_order() {
    let paths = |more: &str| {
        format!(
            "{{name: svc, groups: [{{paths: [{{path: /a, servicePolicy: {{clusterPolicy: {{type: failsafe}}}}}}{more}]}}]}}"
        )
    };
    diff(&[&paths("")], &[&paths(", {path: /a/b}")])
        .await
        .says(0, &["`default /a/b` clusterPolicy.type: removed"]);
    diff(&[&service("")], &[&edited(&service(""), "shop.test", "")])
        .await
        .says(0, &["aliases: removed \"shop.test\""]);
    diff(
        &[LANES],
        &[&edited(LANES, "{code: beta}, {code: gray}", "{code: gray}, {code: beta, fallbackType: REJECT}")],
    )
    .await
    .says(0, &["REJECT", "lanes: the order changes"]);
}
