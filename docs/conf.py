project = "fpestim"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
autodoc_default_options = {
    "members": True,
    "imported-members": True,
    "inherited-members": (
        "BaseEstimator,RegressorMixin,TransformerMixin,_SetOutputMixin,Kernel,tuple,"
        "RuntimeError,UserWarning,Exception,BaseException"
    ),
}
autodoc_typehints = "none"
napoleon_use_ivar = True
myst_heading_anchors = 2


def skip_metadata_routing(app, what, name, obj, skip, options):
    """scikit-learn generates these methods, and they say nothing about fpestim."""
    return True if name.endswith("_request") or name == "get_metadata_routing" else None


def setup(app):
    app.connect("autodoc-skip-member", skip_metadata_routing)
