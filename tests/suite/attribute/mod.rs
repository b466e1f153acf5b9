//! The attribute: function shapes, options, companions and keys.

mod chains;
mod keys;
mod methods;
mod options;
mod precedence;
mod shapes;
