//! Compiles `orders.proto` without `protoc`.

use prost::Message;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=orders.proto");
    let descriptors = protox::compile(["orders.proto"], ["."])?;
    std::fs::write(
        std::path::Path::new(&std::env::var("OUT_DIR")?).join("orders.bin"),
        descriptors.encode_to_vec(),
    )?;
    Ok(tonic_prost_build::configure().build_transport(false).compile_fds(descriptors)?)
}
