// Streams and events. Work is put off for as long as CUDA allows, so a missing wait gives a wrong result.
#include <deque>
#include <set>

#include "stand_in.h"

struct CUstream_st {
  std::deque<std::function<bool()>> queue;
  size_t done = 0;

  size_t end() const { return done + queue.size(); }

  CUresult run_to(size_t mark) {
    bool worked = true;
    for (; done < mark; done++) worked &= queue.front()(), queue.pop_front();
    return worked ? CUDA_SUCCESS : CUDA_ERROR_LAUNCH_FAILED;
  }
};

struct CUevent_st {
  CUstream stream = nullptr;
  size_t mark = 0;
};

namespace {

CUstream default_stream = new CUstream_st;
auto& streams = *new std::set<CUstream>{default_stream};  // never destroyed: PyCUDA cleans up late

CUstream named(CUstream stream) { return stream ? stream : default_stream; }

}  // namespace

extern "C" {

void stand_in_defer(CUstream stream, std::function<bool()> work) { named(stream)->queue.push_back(std::move(work)); }

CUresult stand_in_finish_all() {
  for (CUstream stream : streams)
    if (const CUresult status = stream->run_to(stream->end())) return status;
  return CUDA_SUCCESS;
}

CUresult cuStreamCreate(CUstream* stream, unsigned) { return give(stream, *streams.insert(new CUstream_st).first); }
CUresult cuStreamDestroy(CUstream) { return CUDA_SUCCESS; }
CUresult cuStreamSynchronize(CUstream stream) {
  return stand_in_report.waits++, named(stream)->run_to(named(stream)->end());
}

CUresult cuEventCreate(CUevent* event, unsigned) { return give(event, new CUevent_st); }
CUresult cuEventDestroy(CUevent event) { return delete event, CUDA_SUCCESS; }
CUresult cuEventRecord(CUevent event, CUstream stream) { return give(event, CUevent_st{named(stream), named(stream)->end()}); }
CUresult cuEventSynchronize(CUevent event) {
  return stand_in_report.waits++, event->stream ? event->stream->run_to(event->mark) : CUDA_SUCCESS;
}

}  // extern "C"
