//! Answers a read from a device's last raw reading, at the manual's own addresses. Pure.

use tokio_modbus::ExceptionCode;

use crate::device::Snapshot;
use crate::modbus::{Span, Table};
use crate::profile::{Profile, Quality};

/// Reserved addresses that the gateway never reads give 0, so that a template's long blocks still work.
/// An address that means something is never made up.
pub(super) fn read(
    profile: &Profile,
    snapshot: &Snapshot,
    table: Table,
    first: u16,
    count: u16,
) -> Result<Vec<u16>, ExceptionCode> {
    if !(1..=if table.holds_bits() { 2000 } else { 125 }).contains(&count) {
        return Err(ExceptionCode::IllegalDataValue);
    }
    if !snapshot.is_online() {
        return Err(ExceptionCode::GatewayTargetDevice);
    }
    let documented: Vec<Span> = profile.documented().filter(|span| span.table == table).collect();
    let last = profile.limits.last.get(&table).copied().or(documented.iter().map(|span| span.last).max());
    let span = Span::counted(table, first, count.into())
        .filter(|span| Some(span.last) <= last)
        .ok_or(ExceptionCode::IllegalDataAddress)?;
    let word = |address| match snapshot.image.word(table, address) {
        Ok(word) => Ok(word),
        Err(_) if !documented.iter().any(|span| span.addresses().contains(&address)) => Ok(0),
        Err(Quality::Unsupported) => Err(ExceptionCode::IllegalDataAddress),
        Err(_) => Err(ExceptionCode::GatewayTargetDevice),
    };
    span.addresses().map(word).collect()
}

#[test]
fn only_what_is_current_is_served() {
    let mut site = crate::sim::site::Site::settled("pump", "");
    let ask = |site: &crate::sim::site::Site, table, first, count| {
        read(&site.line.devices[0].spec.profile, site.line.devices[0].snapshot(), table, first, count)
            .map(|words| words[words.len() - 1])
    };
    assert_eq!(ask(&site, Table::Holding, 23, 120), Ok(254));
    assert_eq!([0, 126].map(|count| ask(&site, Table::Holding, 0, count)), [Err(ExceptionCode::IllegalDataValue); 2]);
    assert_eq!(
        [(Table::Holding, 305), (Table::Holding, 65535), (Table::Input, 0)].map(|(table, at)| ask(&site, table, at, 2)),
        [Err(ExceptionCode::IllegalDataAddress); 3]
    );
    site.tell("ignore 1 holding 141");
    site.run(9.0);
    assert_eq!(
        (ask(&site, Table::Holding, 142, 1), ask(&site, Table::Holding, 1, 1)),
        (Err(ExceptionCode::GatewayTargetDevice), Ok(0))
    );
    site.tell("silence 1 on");
    site.run(4.0);
    assert_eq!(ask(&site, Table::Holding, 1, 1), Err(ExceptionCode::GatewayTargetDevice));
}
