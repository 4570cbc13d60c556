# The words, units and rules by which `bmsnode profile new` guesses what a signal means.
# The docstring in __init__.py defines the terms "tag" and "role".

# Each key is a tag, followed by the words that have this tag. A word may have several tags.
# Write a compound without spaces: "stateofcharge" matches both StateOfCharge and state_of_charge.
words:
  volt: voltage voltages volt volts vol volta voltge vltg vlt vtg vdc mv dv millivolt millivolts cv cellv clvlt udc spannung spg spn tension tensao tensione
    spanning voltaje cvl dvl ov uv ovp uvp cov cuv pov puv overcharge overcharged overdischarge deepdischarge
    电压 電壓 電圧 过压 欠压 总压 压差 전압 напряжение
  amp: current currents curr cur curnt crnt amp amps ampere amperes amperage ma idc strom courant corrente corriente stroom shunt
    ccl dcl oc ocp occ ocd coc doc 电流 電流 过流 전류 ток
  temp: temperature temperatures temp temps tmp te temperatur temperatura tempreture degc thermistor thermistors therm therms ntc
    thermal ot ut otp utp overheat overheated overheating hot cold hottest coldest coolest warmest
    温度 溫度 过温 温差 온도 температура
  power: power pwr pw pow watt watts kw leistung puissance potencia 功率 전력 мощность
  soc: soc stateofcharge usoc rsoc asoc socs soe stateofenergy ladezustand 荷电状态 荷電狀態
  dod: dod depthofdischarge
  soh: soh stateofhealth statebatteryhealth 健康状态 健康度
  health: health
  percent: percent percentage perc pct pc prc prozent
  capacity: capacity cap capa ah mah amphours amphour amphr ampherehours ahr kapazitaet kapazitat 容量 용량 ёмкость
  energy: energy wh kwh watthr watthours energie energia 能量 에너지 энергия
  resist: resistance res resist ohm ohms kohm riso widerstand 电阻 阻值 저항 抵抗 сопротивление
  isolation: isolation insulation iso isol ins insul riso imd isolationswiderstand 绝缘 絕緣 絶縁 절연 изоляции
  time: time minutes mins hours seconds sec secs duration zeit 时间
  cycle: cycle cycles zyklen 循环 循環

  pack: pack packs package pck battery batteries batt bat bty batterie bateria batteria akku accu accumulator hv hvb hvbatt ess ress
    hvltbat highvoltagebattery highvoltagestorage hvsto powerbattery powerstoragebattery
    pov puv traction trac tractive ts string stack system sys main overall terminal
    电池 電池 电池组 电池包 배터리 팩 батареи акб
  traction: hv hvb hvbatt hvltbat highvoltagebattery highvoltagestorage hvsto traction trac accumulator ress
  sum: sum summed total ttl tot gesamt summe 总 總 総 总压 총 общее
  cell: cell cells cll cel monomer brick bricks tap taps zelle zell zellen cellule celda celula cella cv cellv clvlt cov cuv
    single singlebattery singlebatt 单体 單體 电芯 セル 셀 ячейки
  plural: cells bricks zellen thermistors
  module: module modules mdl mdul mod modu modul segment seg block bank group subpack packid packno packnum packnumber packindex 模组 模块 모듈
  sensor: sensor sensors sns sense senseline sens sen probe probes thermistor thermistors therm therms ntc shunt
  link: link switched dclink bus dcbus zwischenkreis 母线
  monitor: afe cmu cmc bmb csc lmu slave slaves ltc bq

  max: max maximum maximal mx high higher highest hghest hight hi upper largest greatest hottest warmest hoechste 最高 最大 최대 최고
    максимальное максимальная максимальный
  min: min minimum minimal mn low lower lowest lo least smallest coldest coolest niedrigste 最低 最小 최소 최저
    минимальное минимальная минимальный
  avg: avg avrg average ave averaged mean mittel 平均 평균 среднее средняя
  delta: delta diff difference spread deviation imbalance 压差 温差
  limit: limit limits lim limitation lmt limite grenze ccl dcl cvl dvl allowed allowable allow permitted permissible
    available avail avai avl sop stateofpower cutoff recommended recommendation reccharge recdischarge derated 限制 限值 允许 제한
  request: request requested require req rq command cmd setpoint sp set target desired expected wanted wants demand soll anf anforderung 请求 需求
  charge: charge charges charged charging charg chg chag chrg chrge chr ch cha chge regen regenerative recup laden lade ladung carga ccl cvl occ coc
    reccharge 充电 充電 충전 заряда
  discharge: discharge discharges discharged discharging dischg dischrg disch dis dchg dchrg dch dsg dsc dsch dschg discha drive driving entladen
    entlade dcha descarga dcl dvl ocd doc recdischarge 放电 放電 방전 разряда
  doing: charging discharging driving is
  remaining: remaining remain rem left residual rest 剩余 剩餘 残量 잔량
  full: full ful fcc
  empty: empty
  nominal: nominal nom rated design installed nenn 额定 标称
  lifetime: lifetime cumulative accumulated accum throughput recorded 累计
  index: index idx id number num no nr nbr pos position location loc mux multiplex multiplexer page frame part packet chunk row 编号 序号 号 番号 번호
  first: first start base
  count: count numberof nrof noof inseries populated qty quantity 数量 个数 次数
  counter: counter cnt cntr ctr count seq sequence zaehler 计数 计数器 카운터
  cyclic: cyc
  alive: alive alv rolling roll heartbeat hb life live livecounter mprun prun bz rc 心跳 生命
  checksum: checksum chksum chksm cksum chk check csum crc chks pruefsumme 校验 校验和 체크섬

  over: over ovr above ov ovp cov pov oc ocp occ ocd coc doc ot otp overheat overheated overheating hot overcharge overcharged
    exceeded ueber 过高 过压 过流 过温 过大 過
  under: under below uv uvp cuv puv ut utp cold overdischarge deepdischarge unter 过低 欠压
  fault: fault faults flt falt faulted faulty error errors err fail failed failure alarm alarms alm protection protect
    prot prtct trip tripped malfunction malf lost loss timeout dtc fatal critical failsafe severe sev abnormal fehler stoerung
    runaway overrun 热失控 故障 报警 保护 异常 異常 고장 ошибка
  # bmsnode simulates no such fault, so no rule allows this tag.
  runaway: runaway overrun 热失控
  warn: warning warnings warn wrn warni alert caution warnung 告警 警告 경고
  ok: ok okay good healthy normal pass passed safe 正常 정상
  valid: valid vld validity plausible qlty quality 有效
  invalid: invalid sna unavailable notavailable unavail na unknown undefined reserved notused 无效
  not: not no non none kein keine nicht 无 不 未 없음
  "true": yes true on set ja 是
  "false": false off inactive clear cleared nein 否
  active: active activ aktiv running run operational operating operation online present detected
  enable: enable enabled enables en ena allow allowed permit permitted permission freigabe 允许 使能
  disable: disable disabled inhibit inhibited forbid forbidden prohibited blocked stop 禁止
  contactor: contactor contactors cont contact ctctr relay relays rly air airs schuetz schutz powerstage cnnct
    接触器 继电器 繼電器 릴레이
  fet: fet fets mos mosfet switch
  pole: positive pos plus negative neg minus 主正 主负 正 负
  closed: closed close connected engaged geschlossen 闭合 吸合
  open: open opn opened disconnected offen 断开
  precharge: precharge precharging prechg prerly prerelay prechrg pchg vorladung 预充 預充
  done: done complete completed finished finish
  weld: weld wld welded welding stuck stuckclosed 粘连
  balance: balance balancing balancer bal balan balanc 均衡 밸런싱
  comm: communication communications comm comms com internalcommunication internalcomms spi isospi 通讯 通信 통신
  interlock: interlock hvil 互锁
  ready: ready rdy bereit 就绪
  idle: idle standby wait waiting 待机 空闲
  init: init initial initialization initialisation initializing initialising startup boot booting selftest 初始化
  feedback: feedback fb
  state: state states status statuses stat sta sts st mode zustand 状态 狀態 状態 상태
  code: code codes 码

  # BMS_Telemetry is what the BMS reports, and not a telemetry unit.
  bms: bmstelemetry telemetrybms bms bmu bcu becm bps ams bmc lbc lb sme bmm hvbms orion emus batman
  charger: charger chargers obc elcon evse ccs chademo 充电机
  # The low-voltage battery and the supplies.
  aux: aux auxiliary supp supplemental supplementary lv lvs glv ulo starter ibs small backup supply psu rail vcc vdd vref ref
    ignition ign kl logic
  # Anything else that has a voltage, a current or a temperature.
  foreign: evse mg motor mtr mc inverter inv mppt solar array pv dcdc pump fan fans blower heater heat htr heating ptc cooling coolant clnt
    chiller water oil inlet outlet intake ambient amb outside cabin compressor hvac ac mains grid phase pilot plug cable
    heatsink terminaltemp terminaltemperature pcb board internal cpu mcu die chip ic asic fuse busbar connector resistor coil lamp light brake pedal
    steering engine wheel tire gps imu throttle alternator generator apu fuel ecu vcu dash dashboard logger daq
    sevcon bamocar wavesculptor gearbox onboard line fc fastcharge normalcharge gateway
    tester tool poll poller telemetry test input output external ext leakage ripple ansaugluft luefter 加热 冷却 水温 环境 电机
  # Settings and other numbers that are not the present value.
  other: debug dbg config configuration cfg setting settings calibration calib cal threshold
    thresh thres offset gain adc bitmask mask bitfield bitset bits version serial bootloader bl diag diagnostic ocv
    opencircuit predicted pred hist history recorded log age hysteresis hyst delay timer used consumed override ack
    response resp reply crash dump reset old last previous byte msb lsb correction accuracy uncertainty confidence tolerance
    window reserve buffer ever today daily half mid midpoint packid packno packnum packnumber packindex stringid stringno
    stringindex sof
  # A message with one of these words may still be the only one that carries a reading.
  service: debug dbg diag diagnostic log serial
  param: param parameter parameters
  rate: rate
  peak: peak pulse
  into: in
  outof: out
  network: can tx
  inbound: rx tobms
  # These words mean the pack or a cell in a signal's name, but mean nothing in the name of a node or a message.
  vague: single ts tractive main system sys overall terminal string stack
  # These words are known, but do not change the meaning of a name.
  neutral: unswitched latched new while dyn dynamic actual act actl ist inst instant instantaneous now value values val measured
    measurement measurements meas measure data info information of the a an for to at per when and or with by as it
    flag flags flg bit signal sig
    msg message real realtime filtered filt smooth smoothed raw fine precise hires highres highdef estimated estimate estimation
    est calc calculated continuous constant usable dc level lvl general gen any summary broadcast individual channel
    hyb hybrid ev ui user display disp displayed relative rel absolute abs too deg degrees degree celsius aggregate arr
    overallpar overallparam overallparams extreme extremes extrem extremum electrical infor sent copy indicates whether shows 当前 实际 值 标志 等级 현재

# A single letter gives the quantity only if no word and no unit does.
letters: {v: volt, u: volt, i: amp, t: temp, r: resist}

# Each key is a regular expression for a unit, in lower case and without spaces. The value is [quantity, factor] or
# [quantity, factor, offset]. A reading in bmsnode's unit, times the factor, plus the offset, is in this unit.
units:
  v|volts?|vdc|伏|в: [volt, 1]
  mv|millivolts?|мв: [volt, 1000]
  dv|decivolts?: [volt, 10]
  da|deciamp(ere)?s?: [amp, 10]
  ca|centiamp(ere)?s?: [amp, 100]
  deci(deg(rees?)?)?c(elsius)?: [temp, 10]
  a|amps?|amperes?|amper|adc|安|а: [amp, 1]
  ma|milliamps?|milliamperes?: [amp, 1000]
  w|watts?: [power, 1]
  kw|kilowatts?: [power, 0.001]
  ahr?s?|amp(er|ere)?s?[*-]?(h|hrs?|hours?): [capacity, 1]
  mah: [capacity, 1000]
  whr?s?|watts?[*-]?(hrs?|hours?): [energy, 1]
  kwh|kilowatthours?: [energy, 0.001]
  "%|％|per(cent(age)?)?|perc|pct|%?so[ch]%?": [percent, 1]
  .{0,3}[^ -~]c|[?*o]?c°?|deg(r|re|ree|rees)?(c|cel|cel[sc]i(us)?)|℃|cel[sc]ius|摄氏度|度: [temp, 1]
  (deg(rees?)?|°)f|fahrenheit|℉: [temp, 1.8, 32]
  k|kelvin: [temp, 1, 273.15]
  ohms?|ω: [resist, 1000]
  k(ilo)?(ohms?|ω): [resist, 1]
  megaohms?|megohms?: [resist, 0.001]
  mins?|minutes?: [time, 1]
  s|secs?|seconds?: [time, 60]
  rpm|k?m|mm|kph|km/h|m/s.*|mph|[mµu]s|k?hz|nm|k?pa|m?bar|psi|l/min|g|mω|mohms?|kah|ws|as|k?j|days?|h|.*/s(ec(ond)?)?: [foreign, 1]
# These texts mean that the signal has no unit. U+FFFD is what remains of a unit that was saved in the wrong encoding.
no_unit: "|[-/~#01\uFFFD]+|n/?a|none|nounit|unitless|units?|sed|flags?|bits?|bool(ean)?|enum|ids?|num(ber)?|counts?|cycles?|cells?|deg(rees?)?|°"

# The four tables below hold rules. In each table, the first rule that matches a name wins.
#   gives     The role of the signal.
#   needs     The name must have all of these tags. With a|b, either tag is enough.
#   allows    The name may also have these tags, and no others.
#   plain     The guess stays sure even if the name has a word that is not listed above.
#   doubtful  The guess is only suggested, in a comment, with this reason.
measurements:
  - {gives: soc_percent, needs: soc, allows: pack sum cell avg max min percent remaining capacity, plain: true}
  - {gives: 100 - soc_percent, needs: dod, allows: pack percent, plain: true}
  - {gives: soh_percent, needs: soh, allows: pack sum cell avg max min percent capacity, plain: true}
  - {gives: soh_percent, needs: health percent, allows: pack}
  - {gives: soc_percent, needs: percent pack|remaining|charge, allows: capacity state}
  - {gives: voltage_v, needs: volt cell sum, allows: pack plural}
  - {gives: cell_max_v, needs: volt cell max, allows: pack module plural, plain: true}
  - {gives: cell_min_v, needs: volt cell min, allows: pack module plural, plain: true}
  - {gives: voltage_v / cells, needs: volt cell avg, allows: pack module plural}
  - {gives: cell_max_v - cell_min_v, needs: volt cell delta, allows: pack max plural}
  - {gives: "cell_v[{n}]", needs: volt cell, allows: pack module plural monitor sensor index}
  - {gives: charge_limit_v, needs: volt charge limit|max|request, allows: pack sum}
  - {gives: discharge_limit_v, needs: volt discharge limit|min, allows: pack sum}
  - {gives: charge_limit_v, needs: volt max limit|pack, allows: sum}
  - {gives: discharge_limit_v, needs: volt min limit|pack, allows: sum}
  - {gives: charge_limit_v, needs: volt max limit link, allows: pack}
  - {gives: discharge_limit_v, needs: volt min limit link, allows: pack}
  - {gives: link_v, needs: volt link, allows: pack}
  - {gives: nominal_v, needs: volt nominal, allows: pack}
  - {gives: voltage_v, needs: volt, allows: pack sum}
  - {gives: charge_limit_v, needs: volt charge, allows: pack, doubtful: &measured it may be a measurement or a limit}
  # A limit may have the tag `contactor`, because "cont" also stands for "continuous".
  - {gives: discharge_limit_a, needs: amp discharge limit|max|request, allows: &limit pack sum rate peak contactor, plain: true}
  - {gives: charge_limit_a, needs: amp charge limit|max|request, allows: *limit, plain: true}
  - {gives: discharge_limit_a, needs: amp outof limit|max, allows: pack}
  - {gives: charge_limit_a, needs: amp into limit|max, allows: pack}
  - {gives: current_a, needs: amp, allows: pack sum avg sensor link}
  - {gives: current_a, needs: amp charge discharge, allows: pack sum}
  - {gives: charge_limit_a, needs: amp charge, allows: pack, doubtful: *measured}
  - {gives: discharge_limit_a, needs: amp discharge, allows: pack, doubtful: *measured}
  - {gives: discharge_limit_a, needs: amp limit, allows: pack, doubtful: its name gives no direction}
  - {gives: discharge_limit_a * voltage_v, needs: power discharge limit|max, allows: *limit}
  - {gives: charge_limit_a * voltage_v, needs: power charge limit|max, allows: *limit}
  - {gives: power_w, needs: power, allows: pack sum avg}
  - {gives: temperature_max_c - temperature_min_c, needs: temp delta, allows: &warm pack cell module sensor plural}
  - {gives: temperature_max_c, needs: temp max, allows: *warm}
  - {gives: temperature_min_c, needs: temp min, allows: *warm}
  - {gives: temperature_avg_c, needs: temp avg, allows: *warm}
  - {gives: "temperature_c[{n}]", needs: temp, allows: pack cell module sensor plural monitor}
  - {gives: remaining_ah, needs: capacity remaining|limit, allows: pack nominal charge}
  - {gives: capacity_ah, needs: capacity full|sum|nominal|max, allows: pack}
  - {gives: capacity_ah, needs: capacity full charge, allows: pack}
  - {gives: remaining_ah, needs: capacity, allows: pack, doubtful: &amount it may be the remaining or the full amount}
  - {gives: remaining_wh, needs: energy remaining|limit, allows: pack nominal}
  - {gives: full_wh, needs: energy full|nominal|max, allows: pack capacity}
  - {gives: charged_wh, needs: energy charge sum|lifetime, allows: pack, doubtful: &since it may count from another start}
  - {gives: discharged_wh, needs: energy discharge sum|lifetime, allows: pack, doubtful: *since}
  - {gives: remaining_wh, needs: energy, allows: pack sum, doubtful: *amount}
  - {gives: isolation_kohm, needs: isolation resist, allows: pack pole min}
  - {gives: time_to_full_min, needs: time full|charge full|remaining, allows: pack, doubtful: &estimate each BMS estimates this in its own way}
  - {gives: time_to_empty_min, needs: time empty|discharge empty|remaining, allows: pack, doubtful: *estimate}
  - {gives: cycles // 1, needs: cycle, allows: pack charge discharge sum count counter index}
  - {gives: temperature_max_n, needs: index max temp, allows: pack cell sensor pole}
  - {gives: temperature_min_n, needs: index min temp, allows: pack cell sensor pole}
  - {gives: cell_max_n, needs: index max volt|cell, allows: pack pole}
  - {gives: cell_min_n, needs: index min volt|cell, allows: pack pole}
  - {gives: sensors, needs: sensor plural index|count|sum, allows: pack temp counter}
  - {gives: cells, needs: cell plural index|count|sum, allows: pack counter}
  - {gives: cells, needs: cell count|sum, allows: pack counter}

# LEVEL becomes `fault` or `warning`, and LEVELed becomes `faulted` or `warned`.
# The signal's name, its message's name or its value table must also say that the signal is an alarm.
alarms:
  - {gives: LEVEL.cell_over_voltage, needs: volt over|max cell, allows: &voltage pack module monitor plural limit}
  - {gives: LEVEL.cell_under_voltage, needs: volt under|min cell, allows: *voltage}
  - {gives: LEVEL.cell_over_voltage, needs: volt over|max monitor, allows: limit}
  - {gives: LEVEL.cell_under_voltage, needs: volt under|min monitor, allows: limit}
  - {gives: LEVEL.pack_over_voltage, needs: volt over|max pack|sum, allows: limit}
  - {gives: LEVEL.pack_under_voltage, needs: volt under|min pack|sum, allows: limit}
  - {gives: LEVEL.cell_over_voltage or LEVEL.pack_over_voltage, needs: volt over|max, allows: limit}
  - {gives: LEVEL.cell_under_voltage or LEVEL.pack_under_voltage, needs: volt under|min, allows: limit}
  - {gives: LEVEL.over_temperature, needs: temp over|max, allows: pack cell module monitor plural charge discharge limit}
  - {gives: LEVEL.under_temperature, needs: temp under|min, allows: pack cell module monitor plural charge limit}
  - {gives: LEVEL.discharge_over_current, needs: amp discharge, allows: pack cell limit over max}
  - {gives: LEVEL.charge_over_current, needs: amp charge, allows: pack cell limit over max}
  - {gives: LEVEL.over_current, needs: amp over|max, allows: pack cell limit}
  - {gives: LEVEL.isolation, needs: isolation, allows: pack resist min under}
  - {gives: LEVEL.isolation, needs: isolation max volt}
  - {gives: LEVEL.contactor_welded, needs: weld, allows: pack contactor pole index}
  - {gives: LEVEL.precharge, needs: precharge, allows: pack}
  - {gives: LEVEL.communication, needs: comm, allows: pack cell module monitor}
  - {gives: LEVEL.balancing, needs: balance, allows: pack cell}
  - {gives: LEVELed, needs: fault|warn, allows: pack}

flags:
  - {gives: charge_enabled, needs: charge enable|disable|ok|contactor|fet, allows: pack limit closed open}
  - {gives: discharge_enabled, needs: discharge enable|disable|ok|contactor|fet, allows: pack limit closed open}
  - {gives: connected, needs: precharge done|ok, allows: pack}
  - {gives: precharging, needs: precharge, allows: pack contactor closed open}
  - {gives: connected, needs: contactor, allows: pack pole index closed open}
  - {gives: connected, needs: pack closed}
  - {gives: charging, needs: charge doing|active, allows: pack}
  - {gives: discharging, needs: discharge doing|active, allows: pack}
  - {gives: "cell_balancing[{n}]", needs: balance, allows: pack cell module plural}
  - {gives: connected and not faulted, needs: ready, allows: pack}
  - {gives: not faulted, needs: ok, allows: pack}

# These rules match the labels in a state's value table. They are in order of priority.
# The last rule that matches a label gives the value that is sent when no other condition is true.
states:
  - {gives: fault.contactor_welded, needs: weld, allows: fault contactor closed}
  - {gives: faulted, needs: fault, allows: pack}
  - {gives: precharging, needs: precharge, allows: active}
  - {gives: state == INIT, needs: init}
  - {gives: charging, needs: charge, allows: active pack}
  - {gives: discharging, needs: discharge, allows: active pack}
  - {gives: balancing, needs: balance, allows: active cell}
  - {gives: connected, needs: closed|active|ok|true|enable, allows: contactor pack}
  - {gives: connected, needs: discharge ready}
  - {gives: "true", needs: idle|ready}
  - {gives: not connected, needs: open|false|disable, allows: contactor pack}
