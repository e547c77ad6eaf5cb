// What a generated kernel needs of CUDA, on the CPU. Each of a block's threads is a coroutine that stops at barriers.
#include <coroutine>

struct Thread {
    struct promise_type {
        Thread get_return_object() { return {std::coroutine_handle<promise_type>::from_promise(*this)}; }
        std::suspend_always initial_suspend() { return {}; }
        std::suspend_always final_suspend() noexcept { return {}; }
        static void* operator new(decltype(sizeof 0) size) { return __builtin_malloc(size); }
        static void operator delete(void* frame) { __builtin_free(frame); }
        void return_void() {}
        void unhandled_exception() {}
    };
    std::coroutine_handle<> handle;
};

static struct { unsigned x, y; } threadIdx, blockIdx, gridDim;
static int barriers;  // that the block has passed
alignas(8) static unsigned char shared_memory[228 * 1024];

#define KERNEL static Thread
#define SHARED(type, name) type* const name = (type*)shared_memory
#define RETURN co_return
#define __dmul_rn(a, b) ((a) * (b))
#define __device__ static
#define __syncthreads() co_await std::suspend_always{}
#define __threadfence()
#define __longlong_as_double(bits) __builtin_bit_cast(double, bits)

#define UNARY(name) template <class Real> static Real name(Real x) { return __builtin_##name(x); }
#define BINARY(name) template <class Real> static Real name(Real x, Real y) { return __builtin_##name(x, y); }
UNARY(sqrt) UNARY(fabs) UNARY(floor) UNARY(ceil) UNARY(rint) UNARY(exp) UNARY(log) UNARY(log10) UNARY(erf) UNARY(erfc)
UNARY(sin) UNARY(cos) UNARY(tan) UNARY(asin) UNARY(acos) UNARY(atan)
UNARY(sinh) UNARY(cosh) UNARY(tanh) UNARY(asinh) UNARY(acosh) UNARY(atanh)
BINARY(pow) BINARY(atan2) BINARY(hypot) BINARY(fmod)

static unsigned atomicInc(unsigned* count, unsigned last) {
    const unsigned before = *count;
    *count = before >= last ? 0 : before + 1;
    return before;
}

// Threads take their turns forwards and backwards by turns, and shared memory starts as NaN. So a missing barrier or
// a read of nothing shows. The result is 1 if some threads have ended while others wait, or have written too far.
template <class Parameters>
static int launch_row(Thread (*kernel)(Parameters), const Parameters* parameters, int blocks, int threads, int shared) {
    gridDim.x = blocks;
#ifdef FIRST_BLOCKS
    blocks = blocks < FIRST_BLOCKS ? blocks : FIRST_BLOCKS;
#endif
    const double* skip = parameters->skip;
#ifdef MEMBERS
    if (skip) skip += blockIdx.y * parameters->stride / 8;
#endif
    if (skip && *skip) blocks = 1;  // One shows whether it heeds that.
    for (int block = blocks - 1; block >= 0; block--) {
        blockIdx.x = block;
        __builtin_memset(shared_memory, 0xff, shared + 64);
        Thread team[1024];
        for (int i = 0; i < threads; i++) team[i] = kernel(*parameters);
        int ended = 0;
        for (barriers = 0; !ended; barriers++) {
            for (int i = 0; i < threads; i++) {
                threadIdx.x = (block + barriers) % 2 ? i : threads - 1 - i;
                team[threadIdx.x].handle.resume();
                ended += team[threadIdx.x].handle.done();
            }
        }
        for (int i = 0; i < threads; i++) team[i].handle.destroy();
        for (int i = 0; i < 64; i++) ended -= shared_memory[shared + i] != 0xff;
        if (ended != threads) return 1;
    }
    return 0;
}
