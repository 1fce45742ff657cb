//! Builds the list of times that a transfer is made of.

use serde::Deserialize;

use super::Names;
use crate::base::document::{Node, Problems};
use crate::base::words::{nearest, quoted};
use crate::profile::Shape;
use crate::profile::transfer::TransferStep;

const MAX_STEPS: usize = 16;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Section {
    within: Vec<String>,
}

pub(super) fn steps(root: &Node, names: &Names<'_>) -> Result<Vec<TransferStep>, Problems> {
    let Section { within } = root.extract_section("transfer")?;
    let fail = |why: String| root.get("transfer").unwrap_or(root).problem("within", format!("transfer.within: {why}"));
    if within.len() > MAX_STEPS {
        return Err(fail(format!("it may name at most {MAX_STEPS} times")));
    }
    let step = |name: &String| {
        let id = name.to_lowercase();
        let point = names.points.iter().enumerate().find(|(_, point)| point.id == id);
        let in_seconds = |unit: &Option<String>| unit.as_deref() == Some("s");
        match (point, names.thresholds.get(&id)) {
            (Some((at, point)), _) if point.shape() == Shape::Number && in_seconds(&point.unit) => {
                Ok(TransferStep::Delay(at))
            }
            (None, Some(threshold)) if threshold.value < 0.0 => {
                Err(root.get("thresholds").unwrap_or(root).problem(&id, format!("{id} is a time; give 0 or more")))
            }
            (None, Some(threshold)) if in_seconds(&threshold.unit) => {
                Ok(TransferStep::Allowance { threshold: id, seconds: threshold.value })
            }
            (None, None) => {
                let ids = names.points.iter().map(|point| &point.id).chain(names.thresholds.keys());
                let hint = nearest(&id, ids.map(String::as_str));
                Err(fail(format!("{} is not a setting, a point or a threshold{hint}", quoted(name))))
            }
            _ => Err(fail(format!("{} is not a time; it must be a number with `unit = \"s\"`", quoted(name)))),
        }
    };
    within.iter().map(step).collect()
}
