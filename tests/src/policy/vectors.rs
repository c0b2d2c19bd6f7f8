//! Our answers beside those of JoyLive and BFE.

use liveway::Document;
use liveway_policy::explain::Question;
use liveway_policy::forward::Expression;
use liveway_policy::space::bkdr_slot;
use serde_json::Value as Json;

use crate::rig::*;

fn text(file: &str) -> String {
    std::fs::read_to_string(project("tests/vectors").join(file)).unwrap()
}

fn rows(file: &str) -> Vec<Json> {
    let rows: Vec<Json> = text(file).lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(rows.len() > 10, "{file}");
    rows
}

#[test]
fn slots_are_joylives() {
    for row in rows("unit-function.jsonl") {
        assert_eq!(
            bkdr_slot(row["variable"].as_str().unwrap(), row["modulo"].as_i64().unwrap() as i32),
            row["result"],
            "{row}"
        );
    }
}

#[tokio::test]
async fn units_and_cells_are_joylives_and_no_other_unit_accepts() {
    let (space, policy) =
        (text("unit-route.livespaces.json"), service("livePolicy: {unitPolicy: UNIT, cellPolicy: ANY}"));
    let cells = ["center-a", "center-b", "east-a", "east-b", "west-a", "west-b"];
    let rig =
        Rig::of(builder("caller", &[&space, &policy], &cells.map(|cell| format!("{cell}@{cell}")).join(" ")))
            .await;
    let mut providers = Vec::new();
    for cell in cells {
        providers.push(provider(
            builder("svc", &[&space, &policy], "").location(at(cell)).build().await.unwrap().server_layer(),
        ));
    }
    for row in rows("unit-route.jsonl") {
        let context = liveway::Context::new()
            .with_rule(row["ruleId"].as_str().unwrap())
            .with_user(row["variable"].as_str().unwrap_or_default());
        let reached = context.clone().scope(rig.reach("/", &[])).await;
        let mut expected: Vec<_> =
            row["possibleCells"].as_array().into_iter().flatten().filter_map(Json::as_str).collect();
        expected.sort_unstable();
        if row["unit"].is_null() {
            assert!(
                ["no_user", "no_unit", "no_cell", "unit_unavailable"].contains(&reached.as_str()),
                "{reached} for {row}"
            );
        } else {
            assert_eq!(reached, expected.join(" "), "{row}");
        }
        for (cell, provider) in cells.iter().zip(&providers) {
            let mut request = request("/", &[]);
            request.extensions_mut().insert(context.clone());
            let accepts_in_java = row["inbound"][cell] == "accept"
                && row["unit"].as_str().is_some_and(|unit| cell.starts_with(unit));
            assert_eq!(
                send(provider, request).await.status == 200,
                accepts_in_java || expected.contains(cell),
                "{cell} for {row}"
            );
        }
    }
}

#[test]
fn basic_routes_are_bfes() {
    let loaded = load(&[&text("basic-routes.json")]);
    for row in rows("basic-routes.jsonl") {
        assert_eq!(
            explained(&loaded, "", row["url"].as_str().unwrap(), &[])["cluster"],
            row["cluster"],
            "{row}"
        );
    }
}

#[test]
fn basic_tables_load_if_bfe_loads_them() {
    for mut row in rows("basic-validation.jsonl") {
        let valid = row.as_object_mut().unwrap().remove("valid").unwrap();
        assert_eq!(
            liveway_policy::load::load(&[Document::new("shop.json", row.to_string())]).is_ok(),
            valid,
            "{row}"
        );
    }
}

#[test]
fn conditions_hold_when_bfes_do() {
    let mut wrong = Vec::new();
    for row in rows("conditions.jsonl").into_iter().chain(rows("conditions-time.jsonl")) {
        let question =
            Question::from_json(row.get("request").unwrap_or(&serde_json::json!({ "url": "http://a/" })))
                .unwrap();
        let now = || {
            row["now"].as_str().map_or(0, |now| {
                jiff::Timestamp::strptime(
                    "%Y%m%d%H%M%S%z",
                    now.replace('Z', "+0000").replace('R', "-0500").replace('h', "+0800"),
                )
                .unwrap()
                .as_second()
            })
        };
        let result = Expression::compile(row["expr"].as_str().unwrap())
            .map_or("error".into(), |(expression, _)| {
                Json::from(expression.holds(&question.request(), &now))
            });
        wrong.extend((result != row["result"]).then(|| row.to_string()));
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}
