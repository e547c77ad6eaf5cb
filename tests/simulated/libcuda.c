// The calls that `Runtime` makes to NVIDIA's driver, with the rules that its manual gives them.
// A module runs the host function that was in `mock.next` when it was loaded.
#include <stdlib.h>
#include <string.h>

enum { SUCCESS, BAD_VALUE, NOT_INITIALISED = 3, BAD_DEVICE = 101, BAD_IMAGE = 200, NO_CONTEXT = 201,
       WRONG_ARCHITECTURE = 209, NOT_FOUND = 500, LAUNCH_FAILED = 719 };
enum { MAJOR = 75, MINOR = 76, MOST_SHARED = 97, DYNAMIC_SHARED = 8 };

typedef int (*Host)(const void* parameters, int blocks, int rows, int threads, int shared);
typedef struct { Host host; unsigned shared; } Module;

struct { Host next; int major, minor, most_shared; } mock;
static int is_initialised;
static __thread int contexts;

static int cuInit(unsigned flags) {
    is_initialised = !flags;
    return flags ? BAD_VALUE : SUCCESS;
}

int cuDriverGetVersion(int* version) {
    *version = 13000;
    return SUCCESS;
}

int cuGetExportTable(const void** table, const void* id) {
    *table = NULL;
    return NOT_FOUND;
}

static int cuDeviceGet(int* device, int ordinal) {
    *device = ordinal;
    if (!is_initialised) return NOT_INITIALISED;
    return ordinal ? BAD_DEVICE : SUCCESS;
}

static int cuDeviceGetName(char* name, int length, int device) {
    strncpy(name, "a mock", length);
    return SUCCESS;
}

static int cuDeviceGetAttribute(int* value, int attribute, int device) {
    *value = attribute == MAJOR ? mock.major : attribute == MINOR ? mock.minor : mock.most_shared;
    return attribute == MAJOR || attribute == MINOR || attribute == MOST_SHARED ? SUCCESS : BAD_VALUE;
}

static int cuDevicePrimaryCtxRetain(void** context, int device) {
    *context = &mock;
    return SUCCESS;
}

static int cuCtxPushCurrent(void* context) {
    if (context != &mock) return NO_CONTEXT;
    contexts++;
    return SUCCESS;
}

static int cuCtxPopCurrent(void** context) {
    if (!contexts) return NO_CONTEXT;
    contexts--;
    if (context) *context = &mock;
    return SUCCESS;
}

static int cuModuleLoadData(Module** module, const unsigned char* image) {
    if (!contexts) return NO_CONTEXT;
    if (memcmp(image, "\177ELF", 4)) return BAD_IMAGE;
    // One of the first two bytes of the header's flags is the architecture, by the version of the format.
    const int architecture = 10 * mock.major + mock.minor;
    if (image[48] != architecture && image[49] != architecture) return WRONG_ARCHITECTURE;
    *module = malloc(sizeof(Module));
    (*module)->host = mock.next;
    (*module)->shared = 48 * 1024;
    return SUCCESS;
}

static int cuModuleGetFunction(Module** function, Module* module, const char* name) {
    *function = module;
    return strcmp(name, "run") ? NOT_FOUND : SUCCESS;
}

static int cuFuncSetAttribute(Module* function, int attribute, int value) {
    if (attribute != DYNAMIC_SHARED || value > mock.most_shared) return BAD_VALUE;
    function->shared = value;
    return SUCCESS;
}

static int cuLaunchKernel(Module* function, unsigned blocks, unsigned blocks_y, unsigned blocks_z, unsigned threads,
                          unsigned threads_y, unsigned threads_z, unsigned shared, void* stream, void** parameters,
                          void** extra) {
    if (!contexts) return NO_CONTEXT;
    const int is_flat = blocks_y >= 1 && blocks_y < 65536 && blocks_z == 1 && threads_y == 1 && threads_z == 1;
    if (!is_flat || !blocks || !threads || threads > 1024 || shared > function->shared || extra) return BAD_VALUE;
    return function->host(parameters[0], blocks, blocks_y, threads, shared) ? LAUNCH_FAILED : SUCCESS;
}

#define CALL(name) {#name, (void*)name}

int cuGetProcAddress_v2(const char* name, void** function, int version, unsigned long flags, int* status) {
    static const struct { const char* name; void* function; } calls[] = {
        CALL(cuInit), CALL(cuDriverGetVersion), CALL(cuDeviceGet), CALL(cuDeviceGetName), CALL(cuDeviceGetAttribute),
        CALL(cuDevicePrimaryCtxRetain), CALL(cuCtxPushCurrent), CALL(cuCtxPopCurrent), CALL(cuModuleLoadData),
        CALL(cuModuleGetFunction), CALL(cuFuncSetAttribute), CALL(cuLaunchKernel),
    };
    *function = NULL;
    for (unsigned k = 0; k < sizeof calls / sizeof *calls; k++)
        if (!strcmp(name, calls[k].name)) *function = calls[k].function;
    if (status) *status = !*function;
    return SUCCESS;
}
