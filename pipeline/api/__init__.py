"""The public API: the functions and classes that `ismcmc` exports. They only wrap the layers below."""
