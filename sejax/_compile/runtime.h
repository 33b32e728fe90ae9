/* What every kernel includes: a few helpers, and XLA's entry point for a batch of runs.

   The kernel defines the macros ARRAYS, ARRAY_BYTES, WORK_BYTES and FIRST_RESULT_RANK, and `run`.
   XLA passes the arguments, the results and lastly the working memory. Each array but the last
   starts with the batch's axes, and has the length 1 on those along which it is shared. */

#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#include "xla/ffi/api/c_api.h"

#ifdef __CUDACC__
#define FUNCTION static __device__ __forceinline__
#define KERNEL FUNCTION
#define ENTRY_POINT extern "C"
#define count_ones __popcll
#define leading_zeros __clzll
typedef int32_t index_t;
#else
#define FUNCTION static inline __attribute__((always_inline))
#define KERNEL static __attribute__((noinline))
#define ENTRY_POINT
#define count_ones __builtin_popcountll
#define leading_zeros __builtin_clzll
typedef int64_t index_t;
#endif

#if defined(__CUDACC__)
#define ROLLED _Pragma("unroll 1")
#elif defined(__clang__)
#define ROLLED _Pragma("clang loop unroll(disable) interleave_count(1)")
#else
#define ROLLED
#endif

/* A number's rank is an integer that sorts as the number does. An extreme with NaN is NaN. */
#define REAL_FUNCTIONS(f, Real, Signed, Unsigned, width)                                         \
  FUNCTION Signed to_bits##f(Real x) { Signed bits; memcpy(&bits, &x, sizeof x); return bits; }  \
  FUNCTION Real from_bits##f(Signed bits) { Real x; memcpy(&x, &bits, sizeof x); return x; }     \
  FUNCTION Signed flip##f(Signed x) { return x ^ (Signed)((Unsigned)(x >> (width - 1)) >> 1); }  \
  FUNCTION Signed rank##f(Real x) { return flip##f(to_bits##f(x)); }                             \
  FUNCTION Real of_rank##f(Signed rank) { return from_bits##f(flip##f(rank)); }                  \
  FUNCTION Real larger##f(Real a, Real b) { Real x = b > a ? b : a; return b != b ? b : x; }     \
  FUNCTION Real smaller##f(Real a, Real b) { Real x = b < a ? b : a; return b != b ? b : x; }
REAL_FUNCTIONS(f, float, int32_t, uint32_t, 32)
REAL_FUNCTIONS(, double, int64_t, uint64_t, 64)

enum { MOST_AXES = 32 };

typedef struct {
  int axes;
  int64_t runs, lengths[MOST_AXES], bytes[ARRAYS];
  uint32_t varies[ARRAYS]; /* a bit for each axis along which an array is not shared */
  char *data[ARRAYS], *work;
} Batch;

FUNCTION void run(char *const *arrays, char *work);

FUNCTION void run_numbered(const Batch *batch, int64_t number, char *work) {
  char *arrays[ARRAYS];
  for (int i = 0; i < ARRAYS; i++) {
    int64_t rest = number, stride = batch->bytes[i];
    arrays[i] = batch->data[i];
    for (int axis = batch->axes - 1; axis >= 0; axis--) {
      int64_t length = batch->lengths[axis], at = rest;
      if (axis) at = rest % length, rest /= length;
      if (batch->varies[i] >> axis & 1) arrays[i] += at * stride, stride *= length;
    }
  }
  run(arrays, work);
}

#ifdef __CUDACC__
static __global__ void each_run(const __grid_constant__ Batch batch) {
  int64_t number = (int64_t)blockIdx.x * blockDim.x + threadIdx.x;
  if (number < batch.runs) run_numbered(&batch, number, batch.work + number * WORK_BYTES);
}

static XLA_FFI_Error *launch(XLA_FFI_CallFrame *call, const Batch *batch) {
  XLA_FFI_Stream_Get_Args stream = {XLA_FFI_Stream_Get_Args_STRUCT_SIZE, NULL, call->ctx, NULL};
  if (XLA_FFI_Error *error = call->api->XLA_FFI_Stream_Get(&stream)) return error;
  /* The runs of a warp wait for each other's branches. So a warp gets as few as it can, until each
     of a multiprocessor's four schedulers has one. */
  int device = 0, multiprocessors = 1, threads = 1;
  cudaGetDevice(&device);
  cudaDeviceGetAttribute(&multiprocessors, cudaDevAttrMultiProcessorCount, device);
  while (threads < 32 && batch->runs > 4 * multiprocessors * threads) threads *= 2;
  cudaGetLastError(); /* forgets an earlier launch's error */
  each_run<<<(batch->runs + threads - 1) / threads, threads, 0, (cudaStream_t)stream.stream>>>(*batch);
  cudaError_t status = cudaGetLastError();
  if (status == cudaSuccess) return NULL;
  XLA_FFI_Error_Create_Args error = {XLA_FFI_Error_Create_Args_STRUCT_SIZE, NULL,
                                     cudaGetErrorString(status), XLA_FFI_Error_Code_INTERNAL};
  return call->api->XLA_FFI_Error_Create(&error);
}
#else
#if defined(__linux__) && WORK_BYTES >= 32 << 20
#include <sys/mman.h>
#endif

static XLA_FFI_Error *launch(XLA_FFI_CallFrame *call, const Batch *batch) {
#if defined(MADV_HUGEPAGE) && WORK_BYTES >= 32 << 20
  /* So much memory is new in every call, and touching it in small pages can take half the time. */
  uintptr_t skipped = -(uintptr_t)batch->work % (2 << 20);
  madvise(batch->work + skipped, WORK_BYTES - skipped, MADV_HUGEPAGE);
#endif
  for (int64_t number = 0; number < batch->runs; number++) run_numbered(batch, number, batch->work);
  return NULL;
}
#endif

#ifdef _WIN32
__declspec(dllexport)
#endif
ENTRY_POINT XLA_FFI_Error *handler(XLA_FFI_CallFrame *call) {
  if (call->extension_start && call->extension_start->type == XLA_FFI_Extension_Metadata) {
    XLA_FFI_Metadata *about = ((XLA_FFI_Metadata_Extension *)call->extension_start)->metadata;
    about->api_version.major_version = XLA_FFI_API_MAJOR;
    about->api_version.minor_version = XLA_FFI_API_MINOR;
    about->traits = 0;
    return NULL;
  }
  XLA_FFI_Buffer **arguments = (XLA_FFI_Buffer **)call->args.args;
  XLA_FFI_Buffer **results = (XLA_FFI_Buffer **)call->rets.rets;
  Batch batch = {(int)results[0]->rank - FIRST_RESULT_RANK, 1, {0}, ARRAY_BYTES};
  for (int axis = 0; axis < batch.axes; axis++)
    batch.runs *= batch.lengths[axis] = results[0]->dims[axis];
  for (int i = 0; i < ARRAYS; i++) {
    XLA_FFI_Buffer *array = i < call->args.size ? arguments[i] : results[i - call->args.size];
    batch.data[i] = (char *)array->data;
    for (int axis = 0; axis < batch.axes; axis++)
      batch.varies[i] |= (uint32_t)(array->dims[axis] > 1) << axis;
  }
  batch.work = (char *)results[call->rets.size - 1]->data;
  return batch.runs ? launch(call, &batch) : NULL;
}
