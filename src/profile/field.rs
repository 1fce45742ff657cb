//! Where a number sits in a device's registers, and how its bits are to be read and written.

use super::{Image, Quality};
use crate::base::words::words;
use crate::modbus::Span;

words! {
    Encoding {
        Bool = "bool", U16 = "u16", I16 = "i16", SignMagnitude = "sign_magnitude",
        U32 = "u32", I32 = "i32", F32 = "f32",
    }
}

impl Encoding {
    pub(super) fn registers(self) -> usize {
        if self >= Self::U32 { 2 } else { 1 }
    }
}

words! {
    #[derive(Default)]
    WordOrder {
        #[default]
        HighFirst = "high_first",
        LowFirst = "low_first",
        /// First word × 10000 + second.
        Decimal = "decimal",
        /// Decimal while both words are within their ranges; otherwise the one binary order that fits.
        Detect = "detect",
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Field {
    pub(crate) at: Span,
    pub(super) encoding: Encoding,
    /// The lowest and highest bit, for part of a register.
    pub(crate) bits: Option<[u8; 2]>,
    pub(super) order: WordOrder,
    /// The largest first word of a decimal pair.
    pub(super) first_word_max: u16,
}

impl Field {
    pub(super) fn mask(&self) -> u16 {
        self.bits.map_or(u16::MAX, |[low, high]| (u16::MAX >> (15 - high)) & (u16::MAX << low))
    }

    /// Its type, and for two registers their order.
    pub(crate) fn kind(&self) -> String {
        if self.encoding.registers() == 1 {
            self.encoding.to_string()
        } else {
            format!("{} {}", self.encoding, self.order)
        }
    }

    fn shift(&self) -> u8 {
        self.bits.map_or(0, |[low, _]| low)
    }

    /// The order that detection settles on, when that is not the documented one.
    pub(crate) fn surprising_order(&self, image: &Image) -> Option<WordOrder> {
        let order = self
            .order_of(image.word(self.at.table, self.at.first).ok()?, image.word(self.at.table, self.at.last).ok()?);
        (self.order == WordOrder::Detect && order != WordOrder::Decimal).then_some(order)
    }

    fn order_of(&self, first: u16, second: u16) -> WordOrder {
        match self.order {
            WordOrder::Detect if first > self.first_word_max => WordOrder::LowFirst,
            WordOrder::Detect if second > 9999 => WordOrder::HighFirst,
            WordOrder::Detect => WordOrder::Decimal,
            fixed => fixed,
        }
    }

    /// The field's bits, before any sign or scale: what no-data codes and choices are matched against.
    pub(crate) fn code(&self, image: &Image) -> Result<u32, Quality> {
        let first = image.word(self.at.table, self.at.first)?;
        if self.encoding.registers() == 1 {
            return Ok(u32::from((first & self.mask()) >> self.shift()));
        }
        let second = image.word(self.at.table, self.at.last)?;
        let a = u32::from(first);
        let b = u32::from(second);
        Ok(match self.order_of(first, second) {
            WordOrder::HighFirst => a << 16 | b,
            WordOrder::LowFirst => b << 16 | a,
            WordOrder::Decimal | WordOrder::Detect => a * 10_000 + b,
        })
    }

    pub(super) fn count_of(&self, code: u32) -> f64 {
        match self.encoding {
            Encoding::Bool | Encoding::U16 | Encoding::U32 => code.into(),
            Encoding::I16 => (code as u16).cast_signed().into(),
            Encoding::I32 => code.cast_signed().into(),
            Encoding::SignMagnitude => f64::from(code & 0x7FFF) * if code & 0x8000 == 0 { 1.0 } else { -1.0 },
            // By way of its shortest decimal, so that 230.1 does not become 230.10000610351562.
            Encoding::F32 => f32::from_bits(code).to_string().parse().unwrap_or(f64::NAN),
        }
    }

    /// The code for a count, if the field can hold it.
    pub(super) fn code_of(&self, count: f64) -> Option<u32> {
        let whole = count.round();
        let within = |low: f64, high: f64| (low..=high).contains(&whole);
        match self.encoding {
            Encoding::F32 => Some(count as f32).filter(|float| float.is_finite()).map(f32::to_bits),
            Encoding::Bool | Encoding::U16 => within(0.0, (self.mask() >> self.shift()).into()).then_some(whole as u32),
            Encoding::I16 => within(-32768.0, 32767.0).then_some((whole as i16).cast_unsigned().into()),
            Encoding::SignMagnitude => {
                within(-32767.0, 32767.0).then_some(whole.abs() as u32 | if whole < 0.0 { 0x8000 } else { 0 })
            }
            Encoding::U32 if self.order >= WordOrder::Decimal => within(0.0, 99_999_999.0).then_some(whole as u32),
            Encoding::U32 => within(0.0, u32::MAX.into()).then_some(whole as u32),
            Encoding::I32 => within(i32::MIN.into(), i32::MAX.into()).then_some((whole as i32).cast_unsigned()),
        }
    }

    /// Writes a code into an image, keeping the rest of a packed register.
    pub(crate) fn put(&self, image: &mut Image, code: u32) {
        let high = (code >> 16) as u16;
        let low = code as u16;
        match (self.encoding.registers(), self.order) {
            (1, _) => {
                let rest = image.word(self.at.table, self.at.first).unwrap_or(0) & !self.mask();
                image.store(self.at, &[rest | (low << self.shift()) & self.mask()]);
            }
            (_, WordOrder::HighFirst) => image.store(self.at, &[high, low]),
            (_, WordOrder::LowFirst) => image.store(self.at, &[low, high]),
            _ => image.store(self.at, &[(code / 10_000) as u16, (code % 10_000) as u16]),
        }
    }
}
