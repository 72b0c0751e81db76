# Builds the stand-in driver, the mock of cuFFT and the kernels' host twins into OUT. INCLUDE has CUDA's headers.
KERNELS := ../../../kernels
CXXFLAGS := -std=c++17 -O2 -g1 -shared -fPIC -Wno-deprecated-declarations -I$(INCLUDE)
.DELETE_ON_ERROR:

all: $(OUT)/libcuda.so.1 $(OUT)/libcufft.so.11 $(OUT)/$(TWIN).so

# Python resolves every symbol at import, so the calls that the stand-in lacks must exist, and fail loudly.
$(OUT)/missing.o:
	{ echo '#include <stdio.h>'; \
	  cat $(INCLUDE)/cuda.h $(INCLUDE)/cudaProfiler.h | gcc -E -P -I$(INCLUDE) - | tr '\n' ' ' | \
	    grep -oP 'CUresult\s+\Kcu\w+' | sort -u | \
	    sed 's/.*/__attribute__((weak)) int &(void) { fputs("stand-in: no &\\n", stderr); return 801; }/'; \
	} | gcc -fPIC -c -x c - -o $@

$(OUT)/%.o: %.cpp stand_in.h launch.h ptx/machine.h
	mkdir -p $(@D) && g++ $(CXXFLAGS) -fcf-protection=none -c $< -o $@

$(OUT)/libcuda.so.1: $(patsubst %.cpp,$(OUT)/%.o,$(wildcard ptx/*.cpp) driver.cpp kernels.cpp streams.cpp warp.cpp) $(OUT)/missing.o
	g++ $(CXXFLAGS) $^ -Wl,-soname,libcuda.so.1 -ldl -o $@

$(OUT)/libcufft.so.11: cufft.cpp stand_in.h
	g++ $(CXXFLAGS) -fcx-limited-range $< -Wl,-soname,libcufft.so.11 -ldl -o $@

# The sanitiser cannot follow the lanes from stack to stack, so it watches all other memory.
$(OUT)/sanitised.so: CXXFLAGS += -fsanitize=address --param asan-stack=0
$(OUT)/plain.so $(OUT)/sanitised.so: twin.h launch.h $(wildcard $(KERNELS)/*.*) | $(OUT)/libcuda.so.1
	{ echo '#include "module.cu"'; \
	  g++ -E -P -include twin.h -x c++ $(KERNELS)/module.cu | grep -oP 'extern "C" void \K\w+' | sed 's/.*/TWIN_ENTRY(&)/'; \
	} | g++ $(CXXFLAGS) -march=native -fno-strict-aliasing -fno-math-errno -Wno-unknown-pragmas -Wl,-Bsymbolic -include twin.h \
	  -I$(KERNELS) -x c++ - -x none $(OUT)/libcuda.so.1 -o $@
