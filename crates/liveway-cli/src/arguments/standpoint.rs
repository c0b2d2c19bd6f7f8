//! The arguments that say which gateway is meant, for `gateway` and `explain`.

use liveway::Location;
use liveway_policy::load::Policy;

use crate::error::Result;

/// Where the process that is explained or run stands.
#[derive(clap::Args)]
pub(crate) struct Standpoint {
    /// The product whose forwarding tables apply; needed only if there are several
    #[arg(long, value_name = "NAME")]
    pub(crate) product: Option<String>,
    /// The gateway's own service, whose limits and permissions it applies
    #[arg(long, default_value = "gateway")]
    pub(crate) name: String,
    /// The gateway's unit [default: APPLICATION_LOCATION_UNIT, or none]
    #[arg(long)]
    unit: Option<String>,
    /// The gateway's cell [default: APPLICATION_LOCATION_CELL, or none]
    #[arg(long)]
    cell: Option<String>,
    /// Have a lane rule's ratio pick the same users every time
    #[arg(long)]
    pub(crate) stable_ratios: bool,
}

impl Standpoint {
    /// The location in the environment, with `--unit` and `--cell` laid over it.
    pub(crate) fn location(&self) -> Result<Location> {
        let mut location = Location::from_env()?;
        if let Some(unit) = &self.unit {
            location = location.unit(unit);
        }
        if let Some(cell) = &self.cell {
            location = location.cell(cell);
        }
        Ok(location)
    }

    /// Fails if `--product` names none of the policy's products, or is missing where there are several.
    pub(crate) fn check_product(&self, policy: &Policy) -> Result {
        let Err(refusal) = policy.forwarding.product(self.product.as_deref()) else { return Ok(()) };

        let names: Vec<_> = policy.forwarding.products.iter().map(|product| product.name.as_str()).collect();
        Err(format!("{refusal} Give --product one of: [{}]", names.join(", ")).into())
    }
}
