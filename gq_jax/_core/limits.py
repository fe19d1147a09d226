"""Every threshold of cost, with its reason. They choose methods, and never change what is true."""

# Memory.
CHUNK_ENTRIES = 2**22  # vectors that are made at once, so a long batch takes bounded memory
SPARSE_BATCH_ENTRIES = 2**22  # of a sparse batch of vectors, which are made dense together
KERNEL_ENTRIES = 2**21  # kernel values that are held at once, for the same reason
ACCELERATOR_ENTRIES = 2**26  # one block of a product there, where smaller ones leave it idle
WORK_ENTRIES = 2**25  # one array of a batched CG state, of which a step holds about five
KEPT_BYTES = 2**31  # a Cholesky factor or a Lanczos basis: what a small GPU can spare
RESULT_BYTES = 2**32  # the sets that a sampler returns; more is taken for a mistake
RANDOM_DRAWS = 2**28  # stochastic greedy draws all its samples first, at four bytes each
PROBES = 2**24  # a trace keeps every probe's key and bounds
JACOBI_ROWS = 4096  # the rules for f(A) take the eigenvectors of a matrix of this size

# What a process keeps for later calls.
COMPILED_PROGRAMS = 96  # each takes up to about 400 of the 65,530 memory maps that Linux allows
TRACED_PROGRAMS = 1024  # parts of those, and of the caller's programs, which take only memory
KEPT_FUNCTIONS = 32  # functions that outlive their operators, and whose programs stay meanwhile
RELEASED_SUBJECTS = 2  # dropped functions whose programs wait for a new one that computes the same
MIRRORED_FACTORS = 2  # sparse factors on an accelerator of which the host has a copy

# Products.
WIDE_COLUMNS = 128  # an accelerator multiplies this many columns in about the time of one
SMALL_ROWS = 512  # a queue takes longer to compile than it saves, so all columns run at once
CACHED_ROWS = 2**15  # 32 columns of this length fit a CPU's cache; longer ones go 16 at a time
ELLPACK_SIZES = (2**14, 2**24)  # rows plus entries: fewer do not repay compiling, nor more memory
ELLPACK_COLUMNS = 4  # a wider product is faster in compressed rows,
ELLPACK_CACHED = 2**18  # unless the matrix has so few entries that it stays in the cache
SCATTERED_TERMS = 2**23  # of a sparse product on an accelerator, which are added in one pass
EIGENVECTOR_ENTRIES = 2**22  # of the Jacobi matrices that an accelerator decomposes at once
SCANNED_PLACES = 64  # a ranking of no more reads every key for each, which compiles sooner
SORTED_VALUES = 2048  # the greatest of so few are found directly, which compiles sooner
THREADED_GATHERS = 2**19  # a smaller sparse product is done before a second core has woken
SKIPPED_ENTRIES = 2**16  # a smaller factor is read whole sooner than its empty rows are skipped

# Padding, which saves a second of compiling and costs a call a little.
PADDED_DENSE = 2**22  # entries of a dense matrix or of features, which are then held twice
PADDED_SPARSE = 2**17  # stored entries: the products of more take long enough to feel it
PADDED_VECTORS = 2**22  # entries of a batch of vectors, which is copied

# Examining a matrix.
PANEL_ENTRIES = 2**16  # what one NumPy operation reads, so that the next finds it in the cache
BLAS_TERMS = 2**18  # BLAS wakes threads for a larger product, which then spin while XLA runs
THREADED_ENTRIES = 2**22  # a smaller array is read before threads have started
DENSE_ROWS = 2048  # any matrix may be formed and factored, under jit too, in a fraction of a second
ROW_SUM_ROWS = 8192  # a larger kernel's row sums cost too much to take unasked
SAMPLED_ROWS = 2**15  # a larger function's rows, one product each, are not sampled for rounding
PROOF_FLOPS = 2e10  # a Cholesky factorisation that proves lambda_min: under a second
PROOF_ENTRIES = 2**25  # and its memory
ARPACK_ROWS = 200  # a smaller graph's eigenvalues come sooner, and surely, from a dense solver

# Costs, of which a unit is about a nanosecond on two cores.
FLOP_COST = 0.015  # one operation in a wide dense product or a factorisation
NARROW_COLUMNS = 8  # a narrower dense product waits for memory, and takes as long as this one
THIN_PRODUCT_COST = 2  # an operation in a product with features, over one in a square product
WAKING_COST = 40_000  # of a second core, which a dense product wakes
WAKING_ENTRIES = 2**17  # if its matrix has more entries than this
CACHED_ENTRIES = 2**22  # a dense matrix with no more stays in the cache, and waits half as long
COPY_COST = 4  # of each entry of a dense matrix, on its way to being factored
KERNEL_ENTRY_COST = 5  # one value of a kernel function
SPARSE_ENTRY_COST = 1  # one stored entry of a sparse matrix, for one column
ROW_COST = 3  # the updates of one entry of a form's vectors in a step
WIDE_SPARSE_SHARE = 0.4  # the share of both that is left when many columns fit in the cache
STEP_COST = 5000  # the scalar work of a step
METHOD_COST = 1.5e6  # the Python around one more method
SPARSE_FACTOR_COST = (4500, 0.1)  # of each row, and of each operation of a factor in a band
SPARSE_SOLVE_COST = (100, 2)  # of each row and each entry of that band, in one checked solve
SVD_OPERATIONS = 25  # those of the factor of n rows of d features, over n d^2
LONG_CALL_COST = 5e9  # quadrature that is foreseen to cost more runs in stretches,
STRETCH_COST = 1e9  # each of about this cost, since a running program takes no Ctrl-C

# An accelerator, in the same unit. These are round figures for one of a data centre.
ACCELERATOR_SPEED = 100  # of its products and dense factors, over those of two cores
ACCELERATOR_STEP_COST = 50_000  # a step starts dozens of kernels, and then waits for the host
ACCELERATOR_PIVOT_COST = 1000  # of each row of a dense factor, since the rows go in turn

# Blocks of forms that share a Krylov space, with costs in the same unit.
LEAST_BLOCK = 4  # fewer forms save too few steps to repay the product that certifies them
BLOCK_COST = 0.4  # the arithmetic of a block's step, for each row and each pair of columns
BLOCK_SHARE = 0.75  # of the product's cost: the most that this arithmetic may add
BLOCK_STEPS = 12  # forms that are foreseen to take fewer steps have little to gain
LEAST_BLOCK_COST = 5e5  # a cheaper product of a few columns does not repay compiling blocks
ROWS_PER_KEPT = 8  # a block, or what it keeps, is at most this small a share of the whole space
DEFLATION_RANK = 2048  # more kept vectors take seconds to factor
DEFLATION_BYTES = 2**30  # of those vectors and their products

# Factoring or scaling in place of plain quadrature.
DIRECT_ROWS = 256  # a smaller matrix's products are mostly overhead, so it is never factored first
LEAST_TRIAL_COST = 2e7  # quadrature that costs less does not repay compiling a factor
LEAST_HOST_TRIAL_COST = 2.5e6  # the same for a factor on the host, which compiles nothing
DIRECT_MARGIN = 4  # the steps are foreseen from the condition number, which can overstate them so
TRIAL_SHARE = 0.75  # of a factor's cost, which quadrature may spend first; less allows for error
TRIAL_STEPS = 9  # a factor that costs fewer steps leaves no room to try quadrature first
SPARSE_TRIAL_STEPS = 60  # the same for a sparse matrix, which a few steps seldom settle
SPARSE_EXAMINED_STEPS = 120  # so few do not repay finding out what a sparse factor would cost
BADLY_SCALED = 1e4  # a diagonal that spans more is scaled before anything else is tried
UNEVEN_DIAGONAL = 100  # one that spans more is scaled as a last resort
BAND_FLOPS = 2e9  # a sparse factor that costs no more than this, even as a band, is taken unasked
FSAI_ROW = 32  # entries in a row of the approximate inverse, whose cost is their cube
MULTIGRID_STEPS = 300  # building a hierarchy costs about as much as this many plain steps
COARSEST_ROWS = 300  # a level this small is inverted sooner than it is coarsened

# Entries of a sparse inverse, with costs in the same unit.
LEAST_CHOICE_COST = 1e7  # forms that cost less at full length are not worth a choice
MOST_IMPROVING_COST = 1e10  # those that cost more are not run after selected inversion
SUPPORT_COST = 2  # of an entry that a scalar loop reads
SUPPORT_SHARE = 8  # so a form that has reached one row in this many goes on at full length
SUPPORT_FORMS = 64  # under jit, fewer forms do not repay compiling the scalar loops as well
THREADED_FORMS = 1024  # fewer are not worth a core of their own
SELECTED_COST = (10_000, 0.1)  # of each row, and of each operation of a factor that fills a band
SELECTED_FLOPS = 2e12  # such operations: the true factor then takes minutes and gigabytes

# Subsets.
BLOCK_ITEMS = 2048  # a larger gathered block and its inverse cost more to keep than they save
TILED_ROWS_CPU = 256  # a smaller kernel is multiplied whole sooner than its tiles are gathered
TILED_ROWS_ACCELERATOR = 8192  # the same, where only a kernel function gains by tiles
INVERSE_ROWS = 8192  # a kernel that is formed only to be inverted: half a GiB and some seconds
ELIMINATION_ENTRIES = 0.02  # products read this many entries times n**3 while one elimination runs
FREE_ENTRIES = 1e7  # and this many before an elimination has begun
DOWN_UP_PROPOSALS = (256, 8192)  # for each step, at a large k and a small: more would take hours
SAMPLED_SHARE = 16  # stochastic greedy that draws each item more often keeps a factor of them all
WIDE_FEATURES = 512  # the square of no more features is cheap, however few the items
GRAM_TERMS = 2**24  # a Gram matrix that bounds the norm of features: about a millisecond

# Exact samples.
FACTORED_ROWS = 512  # a smaller dense kernel's eigenvectors cost next to nothing
FACTORED_DRAWS = 4  # more eliminations cost as much as the eigenvectors, which then serve them all
SWEEP_ENTRIES = 1e11  # what the products of one sweep with whole vectors may read: some minutes
START_ROWS = 4096  # a larger kernel's eigenvectors cost more than a whole default chain

# Gaussian processes.
GP_FACTORED_ROWS = 2048  # a smaller covariance is factored sooner than a basis is found and tried
GP_ACCELERATOR_ROWS = 8192  # the same on an accelerator, which takes each pivot as a step
GP_KEPT_ROWS = 12288  # a larger factor, with the copies made on the way, takes over 4 GiB
GP_TRACED_ROWS = 6144  # a traced posterior sets a factor's memory aside, even if it goes unused
GP_LIKELIHOOD_ROWS = 6144  # a larger covariance's inverse, for a gradient, takes over 2 GiB in all
GP_FIRST_RANK = 256  # enough pivots to see whether a kernel's residual decays, at little cost
GP_GREATEST_RANK = 1024  # past this, the pivots, which go one at a time, take minutes
GP_ROWS_PER_RANK = 8  # a basis with fewer costs as much for each test point as a factor does
GP_SPARE_RANK = 32  # a basis is padded to a multiple of this, which leaves room for updates
GP_CHUNKS = (32, 128, 512)  # test points in one program: each size is compiled, so there are few
GP_ACCELERATOR_CHUNK = 4096  # one more size, for an accelerator
GP_CHUNK_ENTRIES = 2**23  # their covariances; smaller chunks read the kept solver too often
GP_PLAIN_TERMS = 2**28  # a smaller accurate product is done before a plain one is compiled
GP_NEIGHBOURS = (128, 384, 1024)  # tried in turn: each is compiled, and more cost a step's time
KERNEL_PANEL = 4096  # an accurate float32 sum of more terms needs so many slices that it is split

# The fronts of a sparse factor, with costs in the same unit.
FRONT_COST = (7, 30, 0.15)  # of each entry, each entry among its pivots, and each entry and pivot
FRONT_OVERHEAD = (1500, 1e7)  # of one front, and what is shared out over the rows of the matrix
BATCH_COST = 1.5e5  # the Python around one more batch of fronts
BATCH_ENTRIES = 2**19  # a batch with no more stays in the cache
PADDED_FACTOR = 2**20  # numbers of a factor that is padded, so that small ones share programs
RECENT_PATTERNS = (8, 2**19)  # how many analyses outlive their matrices, and their most entries
ORDERING_COST = (2000, 700)  # of each row and each stored entry
ORDERING_MARGIN = 20  # work that is foreseen to cost this many orderings repays trying one
EXACT_LOGDET_FLOPS = 5e10  # a factor that takes some seconds is still better than an estimate
EXACT_LOGDET_ENTRIES = 2**25  # a matrix with more takes minutes to order, and seldom factors
