import os

from hypothesis import settings

from hpcmlmc.runtime.process import thread_settings

os.environ.update(thread_settings())
# Open MPI: allow root and more ranks than cores, and stay on this machine's shared memory and loopback.
os.environ.update(
    OMPI_ALLOW_RUN_AS_ROOT="1",
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM="1",
    OMPI_MCA_rmaps_base_oversubscribe="1",
    OMPI_MCA_hwloc_base_binding_policy="none",
    OMPI_MCA_btl="self,vader",
    OMPI_MCA_btl_vader_single_copy_mechanism="none",
    OMPI_MCA_oob_tcp_if_include="lo",
    PRTE_MCA_rmaps_default_mapping_policy=":oversubscribe",
)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=200)
settings.load_profile("seeded")
