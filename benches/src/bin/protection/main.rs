//! Overload, slow calls and sick instances, behind the gateway and behind Envoy. `scripts/bench-protection` runs it,
//! and `docs/protection.md` has the method and the figures.

mod ejection;
mod hedging;
mod instance;
mod load;
mod overload;
mod proxy;

use tower::BoxError;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), BoxError> {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    match Vec::from_iter(arguments.iter().map(String::as_str))[..] {
        ["instance", address, work] => instance::serve(address, serde_json::from_str(work)?).await,
        ["overload"] => overload::run().await,
        ["hedging"] => hedging::run().await,
        ["ejection"] => ejection::run().await,
        _ => Err("usage: protection overload|hedging|ejection".into()),
    }
}
