//! The function's generics and arguments, as its companions declare them.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote};
use syn::visit_mut::{self, VisitMut};
use syn::{FnArg, Generics, Lifetime, parse_quote};

use crate::function::Function;

/// As tokens, which are far cheaper to repeat than a syntax tree.
#[derive(Clone, Default)]
pub(super) struct Signature {
    pub(super) generics: Generics,
    /// With its comma.
    pub(super) receiver: TokenStream,
    /// The other arguments, each with its comma.
    pub(super) inputs: TokenStream,
}

impl Signature {
    pub(super) fn of(function: &Function) -> Self {
        let (generics, all) = declared(function);
        let (receiver, inputs): (Vec<_>, _) =
            all.iter().partition(|input| matches!(input, FnArg::Receiver(_)));
        Self { generics, receiver: quote!(#(#receiver,)*), inputs: quote!(#(#inputs,)*) }
    }

    /// All that follows a function's name, up to its body.
    pub(super) fn returning(&self, output: &impl ToTokens) -> TokenStream {
        let Self { generics, receiver, inputs } = self;
        let where_clause = &generics.where_clause;
        quote!(#generics (#receiver #inputs) -> #output #where_clause)
    }
}

/// The generics and the arguments, fit for a function that is not async.
pub(super) fn declared(function: &Function) -> (Generics, Vec<FnArg>) {
    let syn::Signature { generics, inputs, .. } = function.signature_without_patterns();
    let (mut names, mut inputs) = (NameLifetimes { generics, depth: 0 }, Vec::from_iter(inputs));
    inputs.iter_mut().for_each(|input| names.visit_fn_arg_mut(input));
    (names.generics, inputs)
}

/// Only an `async fn` may leave out a lifetime in `impl Trait`, as in `impl Executor<'_>`.
struct NameLifetimes {
    generics: Generics,
    /// How many `impl Trait`s the visit is inside.
    depth: usize,
}

impl VisitMut for NameLifetimes {
    fn visit_type_impl_trait_mut(&mut self, ty: &mut syn::TypeImplTrait) {
        self.depth += 1;
        visit_mut::visit_type_impl_trait_mut(self, ty);
        self.depth -= 1;
    }

    fn visit_type_reference_mut(&mut self, reference: &mut syn::TypeReference) {
        if self.depth > 0 {
            reference.lifetime.get_or_insert_with(|| parse_quote!('_));
        }
        visit_mut::visit_type_reference_mut(self, reference);
    }

    fn visit_lifetime_mut(&mut self, lifetime: &mut Lifetime) {
        if self.depth > 0 && lifetime.ident == "_" {
            let name = format!("'dogpile{}", self.generics.params.len());
            *lifetime = Lifetime::new(&name, Span::call_site());
            self.generics.params.insert(0, parse_quote!(#lifetime));
        }
    }

    // In `Fn(&T)` and `fn(&T)`, a missing lifetime has another meaning.
    fn visit_parenthesized_generic_arguments_mut(
        &mut self,
        _: &mut syn::ParenthesizedGenericArguments,
    ) {
    }

    fn visit_type_fn_ptr_mut(&mut self, _: &mut syn::TypeFnPtr) {}
}
