<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
    <SourceToDetectorDistance>900</SourceToDetectorDistance>
    <SourceOffsetX>3</SourceOffsetX>
  <Projection>
    <GantryAngle>7</GantryAngle>
    <SourceToIsocenterDistance>600</SourceToIsocenterDistance>
    <SourceOffsetY>-2</SourceOffsetY>
    <ProjectionOffsetX>6</ProjectionOffsetX>
    <ProjectionOffsetY>-3</ProjectionOffsetY>
    <InPlaneAngle>5.2</InPlaneAngle>
    <OutOfPlaneAngle>2</OutOfPlaneAngle>
    <Matrix>
        -890.327418812605   -81.4149338607531    103.429666222671                4500
         77.2710049996963   -895.784858970109   -39.9959776257423               -2400
        0.121795103893945  -0.034899496702501   0.991941519343442                -600
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>16</GantryAngle>
    <SourceToIsocenterDistance>600.31286893008</SourceToIsocenterDistance>
    <SourceOffsetY>-1.84356553495977</SourceOffsetY>
    <ProjectionOffsetX>6.46352549156242</ProjectionOffsetX>
    <ProjectionOffsetY>-3.10899347581163</ProjectionOffsetY>
    <InPlaneAngle>5.14126781955418</InPlaneAngle>
    <OutOfPlaneAngle>2.12514757203218</OutOfPlaneAngle>
    <Matrix>
        -863.433267131136   -80.4666076279912    240.873647950383     4779.1989244523
         68.7126738819886   -895.809510381025   -52.9668846239669   -2418.86165906086
        0.275447776387876 -0.0370823183204959   0.960600553898941    -600.31286893008
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>25</GantryAngle>
    <SourceToIsocenterDistance>600.61803398875</SourceToIsocenterDistance>
    <SourceOffsetY>-1.69098300562505</SourceOffsetY>
    <ProjectionOffsetX>6.88167787843871</ProjectionOffsetX>
    <ProjectionOffsetY>-3.41221474770753</ProjectionOffsetY>
    <InPlaneAngle>4.97082039324994</InPlaneAngle>
    <OutOfPlaneAngle>2.24721359549996</OutOfPlaneAngle>
    <Matrix>
        -815.540712134646   -77.7713712767649    372.639273404988    5031.40573592548
         56.5458161954856    -895.99300474756   -63.2619060172493   -2555.68753003115
        0.422293244774414 -0.0392112212733014   0.905610785903168    -600.61803398875
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>34</GantryAngle>
    <SourceToIsocenterDistance>600.907980999479</SourceToIsocenterDistance>
    <SourceOffsetY>-1.54600950026045</SourceOffsetY>
    <ProjectionOffsetX>7.21352549156242</ProjectionOffsetX>
    <ProjectionOffsetY>-3.84356553495977</ProjectionOffsetY>
    <InPlaneAngle>4.70534230275097</InPlaneAngle>
    <OutOfPlaneAngle>2.36319239979164</OutOfPlaneAngle>
    <Matrix>
        -747.675628462512   -73.5917632317774     495.56347805775    5231.94109602461
         41.8081705924297   -896.298657754723   -70.0433561626553   -2772.02830827874
        0.558717324125873 -0.0412337948250685   0.828332497180901   -600.907980999479
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>43</GantryAngle>
    <SourceToIsocenterDistance>601.175570504585</SourceToIsocenterDistance>
    <SourceOffsetY>-1.41221474770753</SourceOffsetY>
    <ProjectionOffsetX>7.42658477444273</ProjectionOffsetX>
    <ProjectionOffsetY>-4.30901699437495</ProjectionOffsetY>
    <InPlaneAngle>4.37082039324994</InPlaneAngle>
    <OutOfPlaneAngle>2.47022820183398</OutOfPlaneAngle>
    <Matrix>
        -661.336308512826   -68.3355908859731    606.616953862697    5361.15462716252
         25.7594758873066   -896.673487012959   -72.9486021338858   -3012.48001621602
         0.68136461447517 -0.0431002601570296   0.730674092681203   -601.175570504585
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>52</GantryAngle>
    <SourceToIsocenterDistance>601.414213562373</SourceToIsocenterDistance>
    <SourceOffsetY>-1.29289321881345</SourceOffsetY>
    <ProjectionOffsetX>7.5</ProjectionOffsetX>
    <ProjectionOffsetY>-4.70710678118655</ProjectionOffsetY>
    <InPlaneAngle>4</InPlaneAngle>
    <OutOfPlaneAngle>2.56568542494924</OutOfPlaneAngle>
    <Matrix>
        -558.502670553882   -62.5164511480535    702.984146563801    5406.36396103068
         9.66925722886488   -897.060481934492   -72.1155605285661   -3216.96046148071
          0.7872208190276 -0.0447646942416093   0.615044310793109   -601.414213562373
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>61</GantryAngle>
    <SourceToIsocenterDistance>601.61803398875</SourceToIsocenterDistance>
    <SourceOffsetY>-1.19098300562505</SourceOffsetY>
    <ProjectionOffsetX>7.42658477444273</ProjectionOffsetX>
    <ProjectionOffsetY>-4.95105651629515</ProjectionOffsetY>
    <InPlaneAngle>3.62917960675006</InPlaneAngle>
    <OutOfPlaneAngle>2.64721359549996</OutOfPlaneAngle>
    <Matrix>
        -441.622378079021   -56.7036666585023    782.159807213383    5363.11322928477
        -5.37868413109858   -897.410313351505   -68.1170859636303   -3334.01273820507
        0.873686356757626 -0.0461861570437126   0.484292255681545    -601.61803398875
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>70</GantryAngle>
    <SourceToIsocenterDistance>601.782013048377</SourceToIsocenterDistance>
    <SourceOffsetY>-1.10899347581163</SourceOffsetY>
    <ProjectionOffsetX>7.21352549156242</ProjectionOffsetX>
    <ProjectionOffsetY>-4.98768834059514</ProjectionOffsetY>
    <InPlaneAngle>3.29465769724903</InPlaneAngle>
    <OutOfPlaneAngle>2.71280521935069</OutOfPlaneAngle>
    <Matrix>
        -313.564779427728   -51.4664558427698      842.0487437331    5235.62385234309
        -18.6303758192205   -897.689095962629   -61.8242699955785   -3332.22293196029
         0.93863952797842 -0.0473296946649879   0.341636848889823   -601.782013048377
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>79</GantryAngle>
    <SourceToIsocenterDistance>601.90211303259</SourceToIsocenterDistance>
    <SourceOffsetY>-1.04894348370485</SourceOffsetY>
    <ProjectionOffsetX>6.88167787843871</ProjectionOffsetX>
    <ProjectionOffsetY>-4.80901699437495</ProjectionOffsetY>
    <InPlaneAngle>3.02917960675006</InPlaneAngle>
    <OutOfPlaneAngle>2.76084521303612</OutOfPlaneAngle>
    <Matrix>
        -177.542833261597   -47.3179053946979    881.053134385013    5036.39011714412
         -29.732949086369   -897.880406600616   -54.2297458425318   -3207.24532656457
        0.980487796080256 -0.0481671943534882    0.19058752090784    -601.90211303259
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>88</GantryAngle>
    <SourceToIsocenterDistance>601.97537668119</SourceToIsocenterDistance>
    <SourceOffsetY>-1.01231165940486</SourceOffsetY>
    <ProjectionOffsetX>6.46352549156242</ProjectionOffsetX>
    <ProjectionOffsetY>-4.45399049973955</ProjectionOffsetY>
    <InPlaneAngle>2.85873218044582</InPlaneAngle>
    <OutOfPlaneAngle>2.79015067247611</OutOfPlaneAngle>
    <Matrix>
        -37.0114153364687    -44.664421607225    898.135424413331    4784.95706242819
        -38.7270773996363   -897.981914404176   -46.2659705651369   -2982.88640979053
        0.998206069196624 -0.0486780711090918   0.034858124047679    -601.97537668119
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>97</GantryAngle>
    <SourceToIsocenterDistance>602</SourceToIsocenterDistance>
    <SourceOffsetY>-1</SourceOffsetY>
    <ProjectionOffsetX>6</ProjectionOffsetX>
    <ProjectionOffsetY>-4</ProjectionOffsetY>
    <InPlaneAngle>2.8</InPlaneAngle>
    <OutOfPlaneAngle>2.8</OutOfPlaneAngle>
    <Matrix>
         104.445718166976   -43.7657555822304    892.851975746765                4506
        -45.9688660997488   -897.998879301211   -38.6506936971728               -2706
        0.991361187853974 -0.0488497697956133  -0.121723848146832                -602
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>106</GantryAngle>
    <SourceToIsocenterDistance>601.97537668119</SourceToIsocenterDistance>
    <SourceOffsetY>-1.01231165940486</SourceOffsetY>
    <ProjectionOffsetX>5.53647450843758</ProjectionOffsetX>
    <ProjectionOffsetY>-3.54600950026045</ProjectionOffsetY>
    <InPlaneAngle>2.85873218044582</InPlaneAngle>
    <OutOfPlaneAngle>2.79015067247611</OutOfPlaneAngle>
    <Matrix>
         243.229243834106   -44.7095486609033    865.359477272514    4226.89519765895
        -52.0003831436578   -897.937715640517   -31.7842509421066   -2436.30420560974
        0.960122139437583 -0.0486780711090918  -0.275310593248601    -601.97537668119
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>115</GantryAngle>
    <SourceToIsocenterDistance>601.90211303259</SourceToIsocenterDistance>
    <SourceOffsetY>-1.04894348370485</SourceOffsetY>
    <ProjectionOffsetX>5.11832212156129</ProjectionOffsetX>
    <ProjectionOffsetY>-3.19098300562505</ProjectionOffsetY>
    <InPlaneAngle>3.02917960675006</InPlaneAngle>
    <OutOfPlaneAngle>2.76084521303612</OutOfPlaneAngle>
    <Matrix>
         375.831157607922   -47.4028412941538    816.399656355232    3975.02256105142
        -57.3946406370971   -897.802470443009   -25.7131800032859   -2233.34724977745
        0.905255823866777 -0.0481671943534882   -0.42212772325849    -601.90211303259
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>124</GantryAngle>
    <SourceToIsocenterDistance>601.782013048377</SourceToIsocenterDistance>
    <SourceOffsetY>-1.10899347581163</SourceOffsetY>
    <ProjectionOffsetX>4.78647450843758</ProjectionOffsetX>
    <ProjectionOffsetY>-3.01231165940486</ProjectionOffsetY>
    <InPlaneAngle>3.29465769724903</InPlaneAngle>
    <OutOfPlaneAngle>2.71280521935069</OutOfPlaneAngle>
    <Matrix>
         498.932852307148   -51.5813274247374    747.267399958626    3775.06822594718
        -62.6033714399749    -897.59560198746   -20.1637247855047   -2143.47677622478
        0.828108488421056 -0.0473296946649879   -0.55856622830951   -601.782013048377
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>133</GantryAngle>
    <SourceToIsocenterDistance>601.61803398875</SourceToIsocenterDistance>
    <SourceOffsetY>-1.19098300562505</SourceOffsetY>
    <ProjectionOffsetX>4.57341522555727</ProjectionOffsetX>
    <ProjectionOffsetY>-3.04894348370485</ProjectionOffsetY>
    <InPlaneAngle>3.62917960675006</InPlaneAngle>
    <OutOfPlaneAngle>2.64721359549996</OutOfPlaneAngle>
    <Matrix>
         609.493810826359   -56.8354435953594    659.764732727624    3646.59497464773
        -67.8349361570354   -897.322462060267   -14.6380509566473   -2189.66723511371
        0.730573237548852 -0.0461861570437126  -0.681270565542738    -601.61803398875
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>142</GantryAngle>
    <SourceToIsocenterDistance>601.414213562373</SourceToIsocenterDistance>
    <SourceOffsetY>-1.29289321881345</SourceOffsetY>
    <ProjectionOffsetX>4.5</ProjectionOffsetX>
    <ProjectionOffsetY>-3.29289321881345</ProjectionOffsetY>
    <InPlaneAngle>4</InPlaneAngle>
    <OutOfPlaneAngle>2.56568542494924</OutOfPlaneAngle>
    <Matrix>
          704.82927949618   -62.6507452307783    556.141008096799    3602.12132034356
        -72.9853645343501    -896.99717509678    -8.5559588700136   -2366.43232405685
        0.615044310793109 -0.0447646942416094  -0.787220819027599   -601.414213562373
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>151</GantryAngle>
    <SourceToIsocenterDistance>601.175570504585</SourceToIsocenterDistance>
    <SourceOffsetY>-1.41221474770753</SourceOffsetY>
    <ProjectionOffsetX>4.57341522555727</ProjectionOffsetX>
    <ProjectionOffsetY>-3.69098300562505</ProjectionOffsetY>
    <InPlaneAngle>4.37082039324994</InPlaneAngle>
    <OutOfPlaneAngle>2.47022820183398</OutOfPlaneAngle>
    <Matrix>
         782.673123862672   -68.4585632358022    439.020138419877    3645.89879586499
        -77.6377096233352   -896.646849587258   -1.41631721752847   -2640.93308043808
        0.484359111893946 -0.0431002601570296  -0.873806968557533   -601.175570504585
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>160</GantryAngle>
    <SourceToIsocenterDistance>600.907980999479</SourceToIsocenterDistance>
    <SourceOffsetY>-1.54600950026045</SourceOffsetY>
    <ProjectionOffsetX>4.78647450843758</ProjectionOffsetX>
    <ProjectionOffsetY>-4.15643446504023</ProjectionOffsetY>
    <InPlaneAngle>4.70534230275097</InPlaneAngle>
    <OutOfPlaneAngle>2.36319239979164</OutOfPlaneAngle>
    <Matrix>
         841.221377794936   -73.6918397540456    311.318643491878    3773.50678997226
        -81.1335751090327   -896.311558527993    7.05318067566098   -2960.03374537086
        0.341729263890886 -0.0412337948250685  -0.938893436107058   -600.907980999479
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>169</GantryAngle>
    <SourceToIsocenterDistance>600.61803398875</SourceToIsocenterDistance>
    <SourceOffsetY>-1.69098300562505</SourceOffsetY>
    <ProjectionOffsetX>5.11832212156129</ProjectionOffsetX>
    <ProjectionOffsetY>-4.58778525229247</ProjectionOffsetY>
    <InPlaneAngle>4.97082039324994</InPlaneAngle>
    <OutOfPlaneAngle>2.24721359549996</OutOfPlaneAngle>
    <Matrix>
          879.15437043482   -77.8405146095313    176.161671538645    3972.30246800702
        -82.7068047312619   -896.039100302738    16.7900757312684   -3261.75637531013
        0.190662252638638 -0.0392112212733014  -0.980872257506051    -600.61803398875
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>178</GantryAngle>
    <SourceToIsocenterDistance>600.31286893008</SourceToIsocenterDistance>
    <SourceOffsetY>-1.84356553495977</SourceOffsetY>
    <ProjectionOffsetX>5.53647450843758</ProjectionOffsetX>
    <ProjectionOffsetY>-4.89100652418837</ProjectionOffsetY>
    <InPlaneAngle>5.14126781955418</InPlaneAngle>
    <OutOfPlaneAngle>2.12514757203218</OutOfPlaneAngle>
    <Matrix>
         895.640217165215   -80.5009848276467    36.8052515404785    4222.67828912818
        -81.6551551512528   -895.875591556137    27.3614142132697   -3488.62702460273
       0.0348754933280604 -0.0370823183204959  -0.998703460308966    -600.31286893008
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>187</GantryAngle>
    <SourceToIsocenterDistance>600</SourceToIsocenterDistance>
    <SourceOffsetY>-2</SourceOffsetY>
    <ProjectionOffsetX>6</ProjectionOffsetX>
    <ProjectionOffsetY>-5</ProjectionOffsetY>
    <InPlaneAngle>5.2</InPlaneAngle>
    <OutOfPlaneAngle>2</OutOfPlaneAngle>
    <Matrix>
         890.327418812605   -81.4149338607531   -103.429666222671                4500
        -77.5145952074842   -895.854657963514    38.0120945870554               -3600
       -0.121795103893944  -0.034899496702501  -0.991941519343442                -600
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>196</GantryAngle>
    <SourceToIsocenterDistance>599.68713106992</SourceToIsocenterDistance>
    <SourceOffsetY>-2.15643446504023</SourceOffsetY>
    <ProjectionOffsetX>6.46352549156242</ProjectionOffsetX>
    <ProjectionOffsetY>-4.89100652418837</ProjectionOffsetY>
    <InPlaneAngle>5.14126781955418</InPlaneAngle>
    <OutOfPlaneAngle>1.87485242796782</OutOfPlaneAngle>
    <Matrix>
         863.336359443536    -80.494024491761    -241.21160521984     4777.0316654226
        -70.1961461872409   -895.988710688691    47.7934018795921   -3580.67869139072
        -0.27548979935227 -0.0327165085828402  -0.960747105391942    -599.68713106992
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>205</GantryAngle>
    <SourceToIsocenterDistance>599.38196601125</SourceToIsocenterDistance>
    <SourceOffsetY>-2.30901699437495</SourceOffsetY>
    <ProjectionOffsetX>6.88167787843871</ProjectionOffsetX>
    <ProjectionOffsetY>-4.58778525229248</ProjectionOffsetY>
    <InPlaneAngle>4.97082039324994</InPlaneAngle>
    <OutOfPlaneAngle>1.75278640450004</OutOfPlaneAngle>
    <Matrix>
         815.256979402662    -77.828332789597   -373.247740212304    5026.60771820097
        -60.0494445337832   -896.265238854639    55.7483507988767   -3443.96789345209
       -0.422420520561113 -0.0305871224241297  -0.905883729708559    -599.38196601125
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>214</GantryAngle>
    <SourceToIsocenterDistance>599.092019000521</SourceToIsocenterDistance>
    <SourceOffsetY>-2.45399049973955</SourceOffsetY>
    <ProjectionOffsetX>7.21352549156242</ProjectionOffsetX>
    <ProjectionOffsetY>-4.15643446504023</ProjectionOffsetY>
    <InPlaneAngle>4.70534230275097</InPlaneAngle>
    <OutOfPlaneAngle>1.63680760020836</OutOfPlaneAngle>
    <Matrix>
         747.153599466266   -73.6778136334845   -496.337417872017    5224.28949385029
        -47.8310779639189   -896.649408510898    61.1140287767178   -3228.51204217283
       -0.558964736844726  -0.028563796263742  -0.828699301620986   -599.092019000521
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>223</GantryAngle>
    <SourceToIsocenterDistance>598.824429495415</SourceToIsocenterDistance>
    <SourceOffsetY>-2.58778525229247</SourceOffsetY>
    <ProjectionOffsetX>7.42658477444273</ProjectionOffsetX>
    <ProjectionOffsetY>-3.69098300562505</ProjectionOffsetY>
    <InPlaneAngle>4.37082039324994</InPlaneAngle>
    <OutOfPlaneAngle>1.52977179816602</OutOfPlaneAngle>
    <Matrix>
          660.57069160073   -68.4474949296554   -607.437977483095    5350.74710216876
        -34.5772012940928   -897.092138512256    63.4927493140586   -2989.62849232323
       -0.681755287706284 -0.0266963825934458  -0.731093038430094   -598.824429495415
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>232</GantryAngle>
    <SourceToIsocenterDistance>598.585786437627</SourceToIsocenterDistance>
    <SourceOffsetY>-2.70710678118655</SourceOffsetY>
    <ProjectionOffsetX>7.5</ProjectionOffsetX>
    <ProjectionOffsetY>-3.29289321881345</ProjectionOffsetY>
    <InPlaneAngle>4</InPlaneAngle>
    <OutOfPlaneAngle>1.43431457505076</OutOfPlaneAngle>
    <Matrix>
         557.528844465925   -62.6485167182525   -703.744982889039    5393.63603896932
         -21.404286321168   -897.541005111926    62.9471509721115   -2787.03953851929
       -0.787763852505734 -0.0250308972727428  -0.615468575044287   -598.585786437627
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>241</GantryAngle>
    <SourceToIsocenterDistance>598.38196601125</SourceToIsocenterDistance>
    <SourceOffsetY>-2.80901699437495</SourceOffsetY>
    <ProjectionOffsetX>7.42658477444273</ProjectionOffsetX>
    <ProjectionOffsetY>-3.04894348370485</ProjectionOffsetY>
    <InPlaneAngle>3.62917960675006</InPlaneAngle>
    <OutOfPlaneAngle>1.35278640450004</OutOfPlaneAngle>
    <Matrix>
          440.50046747635    -56.848525268645   -782.781692415365    5348.78850004651
        -9.28260607683406   -897.950481196851    59.9902000953974   -2671.68297932085
       -0.874375936002409 -0.0236083832397939  -0.484674495698622    -598.38196601125
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>250</GantryAngle>
    <SourceToIsocenterDistance>598.217986951623</SourceToIsocenterDistance>
    <SourceOffsetY>-2.89100652418837</SourceOffsetY>
    <ProjectionOffsetX>7.21352549156242</ProjectionOffsetX>
    <ProjectionOffsetY>-3.01231165940486</ProjectionOffsetY>
    <InPlaneAngle>3.29465769724903</InPlaneAngle>
    <OutOfPlaneAngle>1.28719478064931</OutOfPlaneAngle>
    <Matrix>
         312.359627453121   -51.6161420251855   -842.487383179624    5220.60673753182
         1.16228381946752   -898.288451327152    55.4664044582449   -2674.47278556564
       -0.939455493882501 -0.0224638972940005  -0.341933836191084   -598.217986951623
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>259</GantryAngle>
    <SourceToIsocenterDistance>598.09788696741</SourceToIsocenterDistance>
    <SourceOffsetY>-2.95105651629515</SourceOffsetY>
    <ProjectionOffsetX>6.88167787843871</ProjectionOffsetX>
    <ProjectionOffsetY>-3.19098300562505</ProjectionOffsetY>
    <InPlaneAngle>3.02917960675006</InPlaneAngle>
    <OutOfPlaneAngle>1.23915478696388</OutOfPlaneAngle>
    <Matrix>
         176.307239068701   -47.4650122614958   -881.293309566197    5021.62333698233
         9.76843970186343   -898.537483630534    50.3490383365888   -2799.45039096136
       -0.981397618537303 -0.0216256450139582  -0.190764372478301    -598.09788696741
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>268</GantryAngle>
    <SourceToIsocenterDistance>598.02462331881</SourceToIsocenterDistance>
    <SourceOffsetY>-2.98768834059514</SourceOffsetY>
    <ProjectionOffsetX>6.46352549156242</ProjectionOffsetX>
    <ProjectionOffsetY>-3.54600950026045</ProjectionOffsetY>
    <InPlaneAngle>2.85873218044582</InPlaneAngle>
    <OutOfPlaneAngle>1.20984932752389</OutOfPlaneAngle>
    <Matrix>
         35.7782663374425     -44.80309466255   -898.178486925275    4771.27352744671
         16.8432830815675   -898.691384356305    45.5017716281508   -3022.80930773539
       -0.999168031456734 -0.0211142850662668 -0.0348917165100237    -598.02462331881
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>277</GantryAngle>
    <SourceToIsocenterDistance>598</SourceToIsocenterDistance>
    <SourceOffsetY>-3</SourceOffsetY>
    <ProjectionOffsetX>6</ProjectionOffsetX>
    <ProjectionOffsetY>-4</ProjectionOffsetY>
    <InPlaneAngle>2.8</InPlaneAngle>
    <OutOfPlaneAngle>1.2</OutOfPlaneAngle>
    <Matrix>
        -105.660611746778   -43.8923233508123   -892.702805572025                4494
         23.0509839904586   -898.749316804964    41.4646557887866               -3298
       -0.992328469868288  -0.020942419883357   0.121842615444229                -598
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>286</GantryAngle>
    <SourceToIsocenterDistance>598.02462331881</SourceToIsocenterDistance>
    <SourceOffsetY>-2.98768834059514</SourceOffsetY>
    <ProjectionOffsetX>5.53647450843758</ProjectionOffsetX>
    <ProjectionOffsetY>-4.45399049973955</ProjectionOffsetY>
    <InPlaneAngle>2.85873218044582</InPlaneAngle>
    <OutOfPlaneAngle>1.20984932752389</OutOfPlaneAngle>
    <Matrix>
        -244.416203037433   -44.8226686812787   -865.019122197877    4216.87421246615
         29.2071220584922   -898.710555725962    38.3201133846736   -3565.80430292952
       -0.961047400555238 -0.0211142850662667   0.275575907604712    -598.02462331881
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>295</GantryAngle>
    <SourceToIsocenterDistance>598.09788696741</SourceToIsocenterDistance>
    <SourceOffsetY>-2.95105651629515</SourceOffsetY>
    <ProjectionOffsetX>5.11832212156129</ProjectionOffsetX>
    <ProjectionOffsetY>-4.80901699437495</ProjectionOffsetY>
    <InPlaneAngle>3.02917960675006</InPlaneAngle>
    <OutOfPlaneAngle>1.23915478696388</OutOfPlaneAngle>
    <Matrix>
        -376.973426978601   -47.5031459671274   -815.867007400009    3966.96398482213
         36.0311620682628   -898.572474659195    35.6751336647635   -3767.19310067412
       -0.906095836441354 -0.0216256450139582   0.422519427554963    -598.09788696741
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>304</GantryAngle>
    <SourceToIsocenterDistance>598.217986951623</SourceToIsocenterDistance>
    <SourceOffsetY>-2.89100652418837</SourceOffsetY>
    <ProjectionOffsetX>4.78647450843758</ProjectionOffsetX>
    <ProjectionOffsetY>-4.98768834059514</ProjectionOffsetY>
    <InPlaneAngle>3.29465769724903</InPlaneAngle>
    <OutOfPlaneAngle>1.28719478064931</OutOfPlaneAngle>
    <Matrix>
        -499.997836817907   -51.6706630491977   -746.549058835814    3768.70118417792
         43.9191888789827   -898.332825986035    32.7663650531327   -3856.17864725846
       -0.828828368919682 -0.0224638972940005   0.559051793836943   -598.217986951623
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>313</GantryAngle>
    <SourceToIsocenterDistance>598.38196601125</SourceToIsocenterDistance>
    <SourceOffsetY>-2.80901699437495</SourceOffsetY>
    <ProjectionOffsetX>4.57341522555727</ProjectionOffsetX>
    <ProjectionOffsetY>-4.95105651629515</ProjectionOffsetY>
    <InPlaneAngle>3.62917960675006</InPlaneAngle>
    <OutOfPlaneAngle>1.35278640450004</OutOfPlaneAngle>
    <Matrix>
        -610.433593447281   -56.9158839888032   -658.888371255925    3641.50329602099
         52.7948580051474    -897.99538701029    28.6631507299723   -3809.87311533786
       -0.731149861113488 -0.0236083832397939   0.681808275715784    -598.38196601125
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>322</GantryAngle>
    <SourceToIsocenterDistance>598.585786437627</SourceToIsocenterDistance>
    <SourceOffsetY>-2.70710678118655</SourceOffsetY>
    <ProjectionOffsetX>4.5</ProjectionOffsetX>
    <ProjectionOffsetY>-4.70710678118655</ProjectionOffsetY>
    <InPlaneAngle>4</InPlaneAngle>
    <OutOfPlaneAngle>1.43431457505076</OutOfPlaneAngle>
    <Matrix>
        -705.591388614171   -62.7236094100707   -555.165552908408    3597.87867965644
         62.0767469660694   -897.576404146327    22.5183526453289   -3633.56767594315
       -0.615468575044287 -0.0250308972727428   0.787763852505734   -598.585786437627
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>331</GantryAngle>
    <SourceToIsocenterDistance>598.824429495415</SourceToIsocenterDistance>
    <SourceOffsetY>-2.58778525229247</SourceOffsetY>
    <ProjectionOffsetX>4.57341522555727</ProjectionOffsetX>
    <ProjectionOffsetY>-4.30901699437495</ProjectionOffsetY>
    <InPlaneAngle>4.37082039324994</InPlaneAngle>
    <OutOfPlaneAngle>1.52977179816602</OutOfPlaneAngle>
    <Matrix>
        -783.218167461889   -68.5236642355364   -438.036853738185    3642.19947480373
         70.7706137583322   -897.108637784075    13.8048860980209   -3359.72234304516
        -0.48463682831074 -0.0266963825934458   0.874307982235854   -598.824429495415
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>340</GantryAngle>
    <SourceToIsocenterDistance>599.092019000521</SourceToIsocenterDistance>
    <SourceOffsetY>-2.45399049973955</SourceOffsetY>
    <ProjectionOffsetX>4.78647450843758</ProjectionOffsetX>
    <ProjectionOffsetY>-3.84356553495977</ProjectionOffsetY>
    <InPlaneAngle>4.70534230275097</InPlaneAngle>
    <OutOfPlaneAngle>1.63680760020836</OutOfPlaneAngle>
    <Matrix>
        -841.541034586689   -73.7471394232882    -310.44039367456    3770.26262015283
         77.6636539177385   -896.640471786522    2.48034944470691    -3041.0747631684
       -0.341880589369155  -0.028563796263742   0.939309199441591   -599.092019000521
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>349</GantryAngle>
    <SourceToIsocenterDistance>599.38196601125</SourceToIsocenterDistance>
    <SourceOffsetY>-2.30901699437495</SourceOffsetY>
    <ProjectionOffsetX>5.11832212156129</ProjectionOffsetX>
    <ProjectionOffsetY>-3.41221474770753</ProjectionOffsetY>
    <InPlaneAngle>4.97082039324994</InPlaneAngle>
    <OutOfPlaneAngle>1.75278640450004</OutOfPlaneAngle>
    <Matrix>
        -879.282574978231   -77.8822687680099   -175.502116339973    3969.68407786653
         81.5732840434178   -896.229281535697    -10.958617324435   -2739.35213322913
       -0.190719716707739 -0.0305871224241297   0.981167884513517    -599.38196601125
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>358</GantryAngle>
    <SourceToIsocenterDistance>599.68713106992</SourceToIsocenterDistance>
    <SourceOffsetY>-2.15643446504023</SourceOffsetY>
    <ProjectionOffsetX>5.53647450843758</ProjectionOffsetX>
    <ProjectionOffsetY>-3.10899347581163</ProjectionOffsetY>
    <InPlaneAngle>5.14126781955418</InPlaneAngle>
    <OutOfPlaneAngle>1.87485242796782</OutOfPlaneAngle>
    <Matrix>
        -895.652491949627   -80.5243543632071   -36.4537477050608    4221.09112099692
         81.5916337156824   -895.930409443499   -25.5423982953817   -2512.02839888051
      -0.0348808140158273 -0.0327165085828402   0.998855824871509    -599.68713106992
    </Matrix>
  </Projection>
</RTKThreeDCircularGeometry>
