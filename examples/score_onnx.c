// Scores two raw rgb24 clips with a model from `cvvdp-client export MODEL --size WxH --fps N`. See docs/embedding.md.
#include <onnxruntime_c_api.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const OrtApi* ort;

static void fail(const char* why) { fprintf(stderr, "error: %s\n", why), exit(2); }
static void check(OrtStatus* status) { if (status) fail(ort->GetErrorMessage(status)); }

// Makes a tensor of zeros for one of the model's inputs, with one frame where any number would do.
static OrtValue* zeros(const OrtSession* session, size_t input, void** data, size_t* bytes) {
    OrtTypeInfo* type;
    const OrtTensorTypeAndShapeInfo* info;
    ONNXTensorElementDataType element;
    OrtAllocator* allocator;
    OrtValue* tensor;
    int64_t shape[4];
    size_t rank;
    check(ort->SessionGetInputTypeInfo(session, input, &type));
    check(ort->CastTypeInfoToTensorInfo(type, &info));
    check(ort->GetTensorElementType(info, &element));
    check(ort->GetDimensionsCount(info, &rank));
    check(ort->GetDimensions(info, shape, rank));
    if (shape[0] < 0) shape[0] = 1;
    check(ort->GetAllocatorWithDefaultOptions(&allocator));
    check(ort->CreateTensorAsOrtValue(allocator, shape, rank, element, &tensor));
    check(ort->GetTensorMutableData(tensor, data));
    check(ort->GetTensorSizeInBytes(tensor, bytes));
    memset(*data, 0, *bytes);
    ort->ReleaseTypeInfo(type);
    return tensor;
}

int main(int count, char** words) {
    if (count != 4) fail("usage: score_onnx MODEL TEST.rgb REF.rgb");
    FILE* files[] = {fopen(words[2], "rb"), fopen(words[3], "rb")};
    if (!files[0] || !files[1]) fail("a clip cannot be opened");
    if (!(ort = OrtGetApiBase()->GetApi(ORT_API_VERSION))) fail("the library is older than its header");
    OrtEnv* environment;
    OrtSession* session;
    check(ort->CreateEnv(ORT_LOGGING_LEVEL_ERROR, "cvvdp", &environment));
    check(ort->DisableTelemetryEvents(environment));
    check(ort->CreateSession(environment, words[1], NULL, &session));  // Windows takes this path as wchar_t.

    const char *input_names[] = {"test", "ref", "history", "totals"}, *names[] = {"jod", "next_history", "next_totals"};
    OrtValue* inputs[4];
    void* data[4];
    size_t bytes[4];
    for (int i = 0; i < 4; ++i) inputs[i] = zeros(session, i, &data[i], &bytes[i]);

    float jod = 0;
    int frames = 0;
    for (;; ++frames) {
        const size_t test = fread(data[0], 1, bytes[0], files[0]), ref = fread(data[1], 1, bytes[1], files[1]);
        if (frames && !test && !ref && feof(files[0]) && feof(files[1])) break;
        if (test != bytes[0] || ref != bytes[1]) fail("the clips must hold the same number of whole frames");
        OrtValue* outputs[3] = {NULL};
        float* so_far;
        check(ort->Run(session, NULL, input_names, (const OrtValue* const*)inputs, 4, names, 3, outputs));
        check(ort->GetTensorMutableData(outputs[0], (void**)&so_far));
        jod = *so_far;
        ort->ReleaseValue(outputs[0]);
        for (int i = 1; i < 3; ++i) ort->ReleaseValue(inputs[i + 1]), inputs[i + 1] = outputs[i];  // the state
    }
    printf("%.6f JOD over %d frames\n", jod, frames);
    for (int i = 0; i < 4; ++i) ort->ReleaseValue(inputs[i]);
    ort->ReleaseSession(session);
    ort->ReleaseEnv(environment);
    return 0;
}
