//! A read-only analog, binary or multi-state input, whose value and reliability change together.

use std::borrow::Cow;

use bacnet_objects::traits::BACnetObject;
use bacnet_types::enums::{
    EngineeringUnits as Units, ErrorClass, ErrorCode, ObjectType, PropertyIdentifier as P, Reliability,
};
use bacnet_types::error::Error;
use bacnet_types::primitives::{ObjectIdentifier, PropertyValue};

use crate::base::words::Language;
use crate::device::Snapshot;
use crate::outlet::catalogue::{Item, Object, Subject};
use crate::profile::{Quality, Severity, Value};

const UNITS: [(&str, Units); 20] = [
    ("V", Units::VOLTS),
    ("A", Units::AMPERES),
    ("Hz", Units::HERTZ),
    ("°C", Units::DEGREES_CELSIUS),
    ("kPa", Units::KILOPASCALS),
    ("kW", Units::KILOWATTS),
    ("kvar", Units::KILOVOLT_AMPERES_REACTIVE),
    ("kVA", Units::KILOVOLT_AMPERES),
    ("kWh", Units::KILOWATT_HOURS),
    ("h", Units::HOURS),
    ("s", Units::SECONDS),
    ("%", Units::PERCENT),
    ("rpm", Units::REVOLUTIONS_PER_MINUTE),
    ("m³", Units::CUBIC_METERS),
    ("m³/h", Units::CUBIC_METERS_PER_HOUR),
    ("L", Units::LITERS),
    ("L/h", Units::LITERS_PER_HOUR),
    ("m", Units::METERS),
    ("Ω", Units::OHMS),
    ("°", Units::DEGREES_PHASE),
];

/// A present value, or why there is none.
pub(super) type Status = Result<PropertyValue, Reliability>;

pub(super) fn status(item: &Item<'_>, snapshot: &Snapshot) -> Status {
    let away = Reliability::COMMUNICATION_FAILURE;
    let binary = |flag: bool| PropertyValue::Enumerated(flag.into());
    let real = |number: f64| PropertyValue::Real(number as f32);
    let readiness = snapshot.readiness.as_ref().filter(|_| snapshot.is_online()).ok_or(away);
    let unknown = Reliability::UNRELIABLE_OTHER;
    match item.subject {
        Subject::Online => Ok(binary(snapshot.is_online())),
        Subject::Severity => snapshot.severity().map(|worst| PropertyValue::Unsigned(worst as u64 + 1)).ok_or(away),
        Subject::Overdue | Subject::Alarm(_) => snapshot.alarm_state(&item.id).map(binary).ok_or(away),
        Subject::Ready => readiness?.ready.map(binary).ok_or(unknown),
        Subject::Reason(reason) => readiness?.has(reason).map(binary).ok_or(unknown),
        Subject::FuelHours => readiness?.fuel_hours.map(real).ok_or(unknown),
        Subject::ServiceHours(at) => {
            readiness?.service.get(at).and_then(|each| each.due_hours).map(real).ok_or(unknown)
        }
        Subject::Reading(place, point) => match snapshot
            .telemetry
            .as_ref()
            .filter(|_| snapshot.telemetry_current)
            .and_then(|all| all.get(place))
            .ok_or(away)?
        {
            Ok(Value::Bool(flag)) => Ok(binary(*flag)),
            Ok(Value::Number(number)) => Ok(PropertyValue::Real(*number as f32)),
            Ok(Value::Word(word)) => {
                let state = point.choices.iter().position(|choice| choice.id == *word);
                state.map(|at| PropertyValue::Unsigned(at as u64 + 1)).ok_or(Reliability::UNRELIABLE_OTHER)
            }
            Err(Quality::NotRead | Quality::Stale) => Err(away),
            Err(Quality::NoSensor) => Err(Reliability::NO_SENSOR),
            Err(_) => Err(Reliability::UNRELIABLE_OTHER),
        },
    }
}

/// The library has one way to change an object and tell its subscribers, which takes one value; so both travel in it.
pub(super) fn as_update(status: Status) -> PropertyValue {
    status.unwrap_or_else(|why| PropertyValue::List(vec![PropertyValue::Enumerated(why.to_raw())]))
}

#[derive(Clone)]
pub(super) struct Input {
    id: ObjectIdentifier,
    object: Object,
    name: String,
    description: String,
    units: Units,
    states: Vec<String>,
    /// The last good one, while there is a fault.
    value: PropertyValue,
    reliability: u32,
}

impl Input {
    pub(super) fn new(device: &str, item: &Item<'_>, object: Object, language: Language) -> Result<Self, Error> {
        let (kind, value) = match object {
            Object::Analog => (ObjectType::ANALOG_INPUT, PropertyValue::Real(0.0)),
            Object::Binary => (ObjectType::BINARY_INPUT, PropertyValue::Enumerated(0)),
            Object::MultiState => (ObjectType::MULTI_STATE_INPUT, PropertyValue::Unsigned(1)),
        };
        let (units, states) = match item.subject {
            Subject::Reading(_, point) => {
                let bare =
                    if point.class.as_deref() == Some("power_factor") { Units::POWER_FACTOR } else { Units::NO_UNITS };
                let units = UNITS
                    .iter()
                    .find(|(unit, _)| Some(*unit) == point.unit.as_deref())
                    .map_or(bare, |(_, units)| *units);
                (units, point.choices.iter().map(|choice| choice.label.get(language).to_owned()).collect())
            }
            Subject::Severity => (Units::NO_UNITS, Severity::ALL.iter().map(Severity::to_string).collect()),
            Subject::FuelHours | Subject::ServiceHours(_) => (Units::HOURS, Vec::new()),
            _ => (Units::NO_UNITS, Vec::new()),
        };
        let id = ObjectIdentifier::new(kind, item.instance)?;
        let name = format!("{device}.{}", item.id);
        let reliability = Reliability::COMMUNICATION_FAILURE.to_raw();
        Ok(Self { id, object, name, description: item.label.to_string(), units, states, value, reliability })
    }
}

fn element(mut all: Vec<PropertyValue>, index: Option<u32>) -> Result<PropertyValue, Error> {
    match index.map(|index| index as usize) {
        None => Ok(PropertyValue::List(all)),
        Some(0) => Ok(PropertyValue::Unsigned(all.len() as u64)),
        Some(index) if index <= all.len() => Ok(all.swap_remove(index - 1)),
        Some(_) => Err(Error::protocol(ErrorClass::PROPERTY, ErrorCode::INVALID_ARRAY_INDEX)),
    }
}

impl BACnetObject for Input {
    fn object_identifier(&self) -> ObjectIdentifier {
        self.id
    }

    fn object_name(&self) -> &str {
        &self.name
    }

    fn read_property(&self, property: P, index: Option<u32>) -> Result<PropertyValue, Error> {
        use PropertyValue::{BitString, Boolean, CharacterString, Enumerated, Real, Unsigned};
        let is_fault = self.reliability != Reliability::NO_FAULT_DETECTED.to_raw();
        Ok(match (property, self.object) {
            (P::OBJECT_IDENTIFIER, _) => PropertyValue::ObjectIdentifier(self.id),
            (P::OBJECT_NAME, _) => CharacterString(self.name.clone()),
            (P::OBJECT_TYPE, _) => Enumerated(self.id.object_type().to_raw()),
            (P::DESCRIPTION, _) => CharacterString(self.description.clone()),
            (P::PRESENT_VALUE, _) => self.value.clone(),
            // In alarm, fault, overridden and out of service, from the highest bit.
            (P::STATUS_FLAGS, _) => BitString { unused_bits: 4, data: vec![u8::from(is_fault) << 6] },
            (P::RELIABILITY, _) => Enumerated(self.reliability),
            (P::EVENT_STATE, _) | (P::POLARITY, Object::Binary) => Enumerated(0),
            (P::OUT_OF_SERVICE, _) => Boolean(false),
            (P::UNITS, Object::Analog) => Enumerated(self.units.to_raw()),
            (P::COV_INCREMENT, Object::Analog) => Real(0.0),
            (P::NUMBER_OF_STATES, Object::MultiState) => Unsigned(self.states.len() as u64),
            (P::STATE_TEXT, Object::MultiState) => {
                element(self.states.iter().cloned().map(CharacterString).collect(), index)?
            }
            (P::PROPERTY_LIST, _) => {
                element(self.property_list().iter().skip(3).map(|each| Enumerated(each.to_raw())).collect(), index)?
            }
            _ => return Err(Error::protocol(ErrorClass::PROPERTY, ErrorCode::UNKNOWN_PROPERTY)),
        })
    }

    fn write_property(&mut self, _: P, _: Option<u32>, _: PropertyValue, _: Option<u8>) -> Result<(), Error> {
        Err(Error::protocol(ErrorClass::PROPERTY, ErrorCode::WRITE_ACCESS_DENIED))
    }

    fn is_writable_property(&self, _: P) -> bool {
        false
    }

    fn is_deleteable(&self) -> bool {
        false
    }

    fn property_list(&self) -> Cow<'static, [P]> {
        let shared = [
            P::OBJECT_IDENTIFIER,
            P::OBJECT_NAME,
            P::OBJECT_TYPE,
            P::DESCRIPTION,
            P::PRESENT_VALUE,
            P::STATUS_FLAGS,
            P::EVENT_STATE,
            P::RELIABILITY,
            P::OUT_OF_SERVICE,
        ];
        let own: &[P] = match self.object {
            Object::Analog => &[P::UNITS, P::COV_INCREMENT],
            Object::Binary => &[P::POLARITY],
            Object::MultiState => &[P::NUMBER_OF_STATES, P::STATE_TEXT],
        };
        [&shared, own].concat().into()
    }

    fn required_properties(&self) -> Cow<'static, [P]> {
        let optional = [P::DESCRIPTION, P::RELIABILITY, P::COV_INCREMENT, P::STATE_TEXT];
        self.property_list().iter().copied().filter(|each| !optional.contains(each)).collect()
    }

    fn supports_cov(&self) -> bool {
        true
    }

    fn set_present_value_internal(&mut self, update: PropertyValue) -> Result<(), Error> {
        match &update {
            PropertyValue::List(fault) => fault.iter().for_each(|why| {
                if let PropertyValue::Enumerated(why) = why {
                    self.reliability = *why
                }
            }),
            _ => (self.value, self.reliability) = (update, Reliability::NO_FAULT_DETECTED.to_raw()),
        }
        Ok(())
    }
}
