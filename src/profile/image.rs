//! The raw registers and bits of one device, as last read.

use super::Quality;
use crate::modbus::{Span, Table};

type Cell = ((Table, u16), Result<u16, Quality>);

/// Sorted by table and address. An address that is absent has not been read.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Image(Vec<Cell>);

impl Image {
    pub(crate) fn word(&self, table: Table, address: u16) -> Result<u16, Quality> {
        self.0.binary_search_by_key(&(table, address), |cell| cell.0).map_or(Err(Quality::NotRead), |at| self.0[at].1)
    }

    pub(crate) fn words(&self, span: Span) -> Result<Vec<u16>, Quality> {
        span.addresses().map(|address| self.word(span.table, address)).collect()
    }

    /// Whether `span` already holds just these words.
    pub(crate) fn holds(&self, span: Span, words: &[u16]) -> bool {
        self.0[self.range(span)].iter().map(|cell| cell.1).eq(words.iter().map(|word| Ok(*word)))
    }

    pub(crate) fn store(&mut self, span: Span, words: &[u16]) {
        self.fill(span, words.iter().map(|word| Ok(*word)));
    }

    pub(crate) fn mark(&mut self, span: Span, why: Quality) {
        self.fill(span, std::iter::repeat(Err(why)));
    }

    /// Every word that is known, in order.
    pub(crate) fn known(&self) -> impl Iterator<Item = (Table, u16, u16)> {
        self.0.iter().filter_map(|((table, address), word)| Some((*table, *address, word.ok()?)))
    }

    fn fill(&mut self, span: Span, words: impl Iterator<Item = Result<u16, Quality>>) {
        let range = self.range(span);
        self.0.splice(range, span.addresses().map(|address| (span.table, address)).zip(words));
    }

    fn range(&self, span: Span) -> std::ops::Range<usize> {
        self.0.partition_point(|cell| cell.0 < (span.table, span.first))
            ..self.0.partition_point(|cell| cell.0 <= (span.table, span.last))
    }
}
