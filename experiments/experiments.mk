# Finished files are kept, so an interrupted target goes on where it stopped.
SIZE ?= full
OUT ?= out/$(SIZE)
QUICK := $(filter quick,$(SIZE))
PAPER := configs/paper
EXTREMITY := -c $(PAPER)/extremity.yaml $(if $(QUICK),-c $(PAPER)/extremity-quick.yaml)
DISC := $(if $(QUICK),--center-mm 0 0 7 --radius-mm 2.5,--center-mm 0 0 30 --radius-mm 5)
SCENARIOS := a b c d e f g
EXPERIMENT := $(PYTHON) -m experiments

.PHONY: paper paper-quick figures-5-6 figures-7-8 figure-9 figures-10-11 gain-map design-check measured-spot beyond gains texture attenuation faults cylinder pepper
.SECONDARY:

paper: figures-5-6 figures-7-8 figure-9 figures-10-11

paper-quick:
	$(MAKE) paper SIZE=quick

$(OUT)/extremity/%-noisy.h5: $(PAPER)/scenario-%.yaml $(PAPER)/extremity.yaml | $(INSTALLED)
	mkdir -p $(@D)
	$(CBCT) simulate $(EXTREMITY) -c $< -o $@ --force

$(OUT)/extremity/%-clean.h5: $(PAPER)/scenario-%.yaml $(PAPER)/extremity.yaml | $(INSTALLED)
	mkdir -p $(@D)
	$(CBCT) simulate $(EXTREMITY) -c $< --set simulation.noise=false -o $@ --force

$(OUT)/extremity/%-tradeoff.h5: $(OUT)/extremity/%-noisy.h5 $(OUT)/extremity/%-clean.h5
	$(CBCT) evaluate tradeoff $< --clean $(word 2,$^) $(DISC) --variance 6.9e-8 \
		$(if $(filter d,$*),--solve-matched) -o $@ --force

figures-5-6: $(OUT)/extremity/d-tradeoff.h5
	$(EXPERIMENT).extremity matched $(OUT) $(SIZE)

figures-7-8: $(SCENARIOS:%=$(OUT)/extremity/%-tradeoff.h5)
	$(EXPERIMENT).extremity scenarios $(OUT)

figure-9: | $(INSTALLED)
	$(EXPERIMENT).bench_characterization $(OUT)

figures-10-11: | $(INSTALLED)
	$(EXPERIMENT).wrist $(OUT) $(SIZE)

gain-map: | $(INSTALLED)
	$(EXPERIMENT).design $(OUT) gain_map

design-check: | $(INSTALLED)
	$(EXPERIMENT).design $(OUT) agreement

measured-spot: | $(INSTALLED)
	$(EXPERIMENT).measured_spot $(OUT)

beyond: | $(INSTALLED)
	$(EXPERIMENT).beyond $(OUT)

gains: | $(INSTALLED)
	$(EXPERIMENT).gains $(OUT)

texture: | $(INSTALLED)
	$(EXPERIMENT).texture $(OUT)

attenuation: | $(INSTALLED)
	$(EXPERIMENT).attenuation $(OUT)

faults: | $(INSTALLED)
	$(EXPERIMENT).faults $(OUT)/faults

# These two take measured scans, which the project does not ship.
cylinder: | $(INSTALLED)
	$(EXPERIMENT).gains $(OUT) cylinder $(or $(CYLINDER),$(error Give the folder of the scan as CYLINDER=FOLDER))

pepper: | $(INSTALLED)
	$(EXPERIMENT).gains $(OUT) pepper $(or $(PEPPER),$(error Give the folder of the scans as PEPPER=FOLDER))
