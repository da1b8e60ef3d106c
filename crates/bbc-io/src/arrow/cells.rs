//! One column of an Arrow batch, row by row.

use std::ops::Range;

use arrow_array::cast::AsArray;
use arrow_array::types::{Decimal128Type, Float64Type, Int32Type, Int64Type};
use arrow_array::{Array, ArrayRef, make_array};
use arrow_schema::DataType;

use super::{Place, is_spark_vector, unreadable};
use crate::element::{Element, Scalar};
use crate::error::quoted;
use crate::table::Cell;
use crate::table::checked_dim;
use crate::{Error, Result};

pub(crate) fn scalar(data_type: &DataType) -> Option<Scalar> {
    let kind = match data_type {
        _ if data_type.is_floating() => 'f',
        _ if data_type.is_signed_integer() => 'i',
        _ if data_type.is_unsigned_integer() => 'u',
        _ => return None,
    };
    Scalar::from_code(kind, data_type.primitive_width()?)
}

pub(crate) fn item_type(data_type: &DataType) -> Option<&DataType> {
    match data_type {
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            Some(item.data_type())
        }
        _ => None,
    }
}

/// If this is an array of lists: the array of all items, and the positions there of the items of `rows`.
pub(crate) fn list_at(array: &dyn Array, rows: Range<usize>) -> Option<(&ArrayRef, Range<usize>)> {
    Some(match array.data_type() {
        DataType::List(_) => {
            let (lists, offsets) = (array.as_list::<i32>(), array.as_list::<i32>().offsets());
            (lists.values(), offsets[rows.start] as usize..offsets[rows.end] as usize)
        }
        DataType::LargeList(_) => {
            let (lists, offsets) = (array.as_list::<i64>(), array.as_list::<i64>().offsets());
            (lists.values(), offsets[rows.start] as usize..offsets[rows.end] as usize)
        }
        &DataType::FixedSizeList(_, size) => {
            (array.as_fixed_size_list().values(), rows.start * size as usize..rows.end * size as usize)
        }
        _ => return None,
    })
}

pub(crate) fn text_at(array: &dyn Array, row: usize) -> Option<&str> {
    Some(match array.data_type() {
        DataType::Utf8 => array.as_string::<i32>().value(row),
        DataType::LargeUtf8 => array.as_string::<i64>().value(row),
        DataType::Utf8View => array.as_string_view().value(row),
        _ => return None,
    })
}

/// The values that a dictionary's keys stand for. Any other array stays as it is.
pub(crate) fn looked_up(array: &ArrayRef) -> Result<ArrayRef> {
    let Some(dictionary) = array.as_any_dictionary_opt() else { return Ok(array.clone()) };
    arrow_select::take::take(dictionary.values(), dictionary.keys(), None).map_err(unreadable)
}

fn without_decimals(array: ArrayRef) -> ArrayRef {
    let Some(decimals) = array.as_primitive_opt::<Decimal128Type>() else { return array };
    let whole = decimals.try_unary::<_, Int64Type, _>(i64::try_from).ok().filter(|_| decimals.scale() == 0);
    let unit = 10_f64.powi(decimals.scale().into());
    let fractions = || decimals.unary::<_, Float64Type>(|value| value as f64 / unit).to_data();
    make_array(whole.map_or_else(fractions, |whole| whole.to_data()))
}

pub(super) struct Cells {
    /// The structs and lists around the values, outermost first.
    outer: Vec<ArrayRef>,
    values: ArrayRef,
    /// Their bytes, if they are numbers.
    numbers: Option<(Element, arrow_buffer::Buffer)>,
    /// The sizes and the indices of Spark's sparse vectors.
    sparse: Option<[ArrayRef; 2]>,
}

impl Cells {
    pub(super) fn new(column: &ArrayRef, place: &Place) -> Result<Self> {
        let (mut outer, mut values, mut sparse, mut path) =
            (Vec::new(), column.clone(), None, place.path.iter());
        loop {
            let inner = match (values.as_struct_opt(), list_at(&values, 0..0)) {
                (Some(fields), _) if path.len() == 0 && is_spark_vector(values.data_type()) => {
                    sparse = Some([fields.column(1).clone(), fields.column(2).clone()]);
                    fields.column(3)
                }
                (Some(fields), _) => {
                    path.next().and_then(|name| fields.column_by_name(name)).ok_or_else(Error::changed)?
                }
                (None, Some((items, _))) => items,
                (None, None) => break,
            };
            let inner = inner.clone();
            outer.push(std::mem::replace(&mut values, inner));
        }
        let values = without_decimals(looked_up(&values)?);
        let numbers = match values.as_boolean_opt() {
            Some(bits) => Some((Scalar::Bool, bits.values().iter().map(u8::from).collect::<Vec<_>>().into())),
            None => scalar(values.data_type()).map(|scalar| (scalar, values.to_data().buffers()[0].clone())),
        };
        Ok(Self {
            outer,
            values,
            numbers: numbers.map(|(scalar, bytes)| (Element::native(scalar), bytes)),
            sparse,
        })
    }

    pub(super) fn visit(
        &self,
        row: usize,
        name: &str,
        visit: &mut dyn FnMut(Cell<'_>) -> Result<()>,
    ) -> Result<()> {
        let fault = |what: &str| Error::format(format!("column {} {what}", quoted(name)));
        let (mut items, mut in_list, mut vectors) = (row..row + 1, false, 1);
        for array in self.outer.iter().chain([&self.values]) {
            if array
                .nulls()
                .is_some_and(|nulls| nulls.null_count() > 0 && items.clone().any(|item| nulls.is_null(item)))
            {
                return if in_list { Err(fault("holds a null value")) } else { visit(Cell::Null) };
            }
            if let Some((_, inner)) = list_at(array, items.clone()) {
                if items.len() > 1 && inner.len() != items.len() {
                    let len = |item| list_at(array, item..item + 1).map_or(0, |(_, own)| own.len());
                    if vectors > 1 || items.clone().any(|item| len(item) != len(items.start)) {
                        return Err(fault("holds lists that are not vectors of one length"));
                    }
                    vectors = items.len();
                }
                (items, in_list) = (inner, true);
            }
        }
        if let Some((element, bytes)) = &self.numbers {
            let bytes = &bytes[items.start * element.size()..items.end * element.size()];
            return match self.densified(row, *element, bytes)? {
                Some(vector) => {
                    visit(Cell::Numbers(Element::native(Scalar::F32), bytemuck::cast_slice(&vector)))
                }
                None if vectors > 1 => visit(Cell::Vectors(*element, bytes, vectors)),
                None => visit(Cell::Numbers(*element, bytes)),
            };
        }
        if !items.is_empty() && self.values.data_type().is_null() {
            return visit(Cell::Null);
        }
        let not_numbers = || {
            fault(&format!("holds {}, not numbers; convert it to lists of floats", self.values.data_type()))
        };
        Cell::visit_texts(items.map(|item| text_at(&self.values, item).ok_or_else(not_numbers)), visit)
    }

    /// The whole vector, if this row is a sparse one of Spark's. Only those have a size.
    fn densified(&self, row: usize, element: Element, bytes: &[u8]) -> Result<Option<Vec<f32>>> {
        let Some([sizes, indices]) = self.sparse.as_ref().filter(|[sizes, _]| sizes.is_valid(row)) else {
            return Ok(None);
        };
        let misfit = || Error::format("the indices of a sparse vector do not fit it");
        let integer = |array: &ArrayRef, at| {
            let narrow = array.as_primitive_opt::<Int32Type>().map(|values| values.value(at).into());
            narrow.or_else(|| Some(array.as_primitive_opt::<Int64Type>()?.value(at))).ok_or_else(misfit)
        };
        let (indices, positions) = list_at(indices, row..row + 1).ok_or_else(misfit)?;
        let (mut vector, mut stored) =
            (vec![0.0; checked_dim(integer(sizes, row)? as u64)?], vec![0.0; positions.len()]);
        element.to_values(bytes, &mut stored)?;
        for (position, value) in positions.zip(stored) {
            *vector.get_mut(integer(indices, position)? as usize).ok_or_else(misfit)? = value;
        }
        Ok(Some(vector))
    }
}
