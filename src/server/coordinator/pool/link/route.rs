//! What a worker is asked to do with a share.

use reqwest::Method;

use crate::{
    engine::hosted::ShareName,
    math::field::{Modulus, Shape},
    protocol::wire,
};

pub(crate) enum Route {
    Multiply,
    /// Hold its left side under this name.
    Hold(ShareName),
    /// Multiply the held share of this name, which has that many rows, by its right side.
    MultiplyHeld {
        name: ShareName,
        rows: usize,
    },
}

impl Route {
    pub(super) fn method_and_path(&self, installation: &str) -> (Method, String) {
        match self {
            Self::Multiply => (Method::POST, wire::MULTIPLY_PATH.into()),
            Self::Hold(name) => (Method::PUT, wire::share_path(&name.text(installation))),
            Self::MultiplyHeld { name, .. } => {
                (Method::POST, wire::share_multiply_path(&name.text(installation)))
            }
        }
    }

    /// The words that open the body.
    pub(super) fn header(&self, p: Modulus, shape: Shape) -> Vec<u32> {
        let [p, rows, inner, cols] = wire::Header { p, shape }.words();
        match self {
            Self::Multiply => vec![p, rows, inner, cols],
            Self::Hold(_) => vec![p, rows, inner],
            Self::MultiplyHeld { .. } => vec![p, inner, cols],
        }
    }

    /// The part of a share that travels: no rows without the left side, and no columns without the right.
    pub(super) fn sent(&self, share: Shape) -> Shape {
        match self {
            Self::Multiply => share,
            Self::Hold(_) => Shape { cols: 0, ..share },
            Self::MultiplyHeld { .. } => Shape { rows: 0, ..share },
        }
    }

    /// The product that the worker is to give, and whether it holds the left side already.
    pub(super) fn product(&self, share: Shape) -> Option<(Shape, bool)> {
        match *self {
            Self::Multiply => Some((share, false)),
            Self::Hold(_) => None,
            Self::MultiplyHeld { rows, .. } => Some((Shape { rows, ..share }, true)),
        }
    }

    pub(crate) fn bytes_exchanged(&self, share: Shape) -> u64 {
        self.sent(share).operand_bytes() + self.product(share).map_or(0, |(shape, _)| shape.product_bytes())
    }
}
