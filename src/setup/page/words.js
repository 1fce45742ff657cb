// The set-up page's own words, in English and Chinese. Readings and the details of an error come from the gateway.

/** @type {Record<string, [string, string]>} */
const WORDS = {
  other_language: ["中文", "English"], step: ["Step {} of {}", "第 {} 步，共 {} 步"], back: ["Back", "上一步"], next: ["Next", "下一步"],
  optional: ["{} (optional)", "{}（选填）"], working: ["One moment…", "请稍候…"], details: ["Details", "详细信息（英文）"],
  lost: ["No contact with the gateway. Trying again…", "与网关的连接已断开，正在重试…"],
  no_answer: ["The gateway does not answer.", "网关没有应答。"],

  code_title: ["Set up the gateway", "设置网关"], code: ["Set-up code", "设置码"],
  code_lead: ["Enter the eight digits from the gateway's log. They change each time it starts.", "请输入网关日志中的八位数字。网关每次启动，设置码都会改变。"],
  code_where: ["To see the code, run one of these on the gateway:", "在网关上运行以下任一命令即可看到设置码："],
  code_wrong: ["That is not the code. Use the last one in the log.", "设置码不正确。请使用日志中最新的一个。"],
  code_wait: ["There have been too many wrong codes. Wait a minute, and try again.", "输错次数过多，请等一分钟再试。"],

  port_title: ["Where is the controller connected?", "控制器接在哪里？"], port: ["Port", "端口"],
  port_lead: ["The scan only reads. It cannot start or stop an engine, or change a setting.", "扫描只读取数据，不会起动或停止发动机，也不会更改任何设置。"],
  port_master: ["A line can have only one master. If a PLC or a building system already polls these wires, do not scan.", "一条线路只能有一个主站。如果 PLC 或楼宇系统已在轮询这条线路，请不要扫描。"],
  no_ports: ["No adapter is plugged in. Plug one in, and it will appear here.", "未发现适配器。插入后会自动显示在这里。"],
  via_converter: ["Network converter (transparent)", "串口服务器（透明传输）"], via_modbus_tcp: ["Modbus TCP", "Modbus TCP"],
  via_path: ["Another serial port", "其他串口"], path: ["Path of the port", "串口路径"], host: ["IP address and port", "IP 地址和端口"],
  host_hint: ["Set the converter to the controller's baud rate on its own page.", "请在串口服务器自己的页面上，把波特率设成与控制器一致。"],
  more: ["Addresses and baud rate", "地址和波特率"], addresses: ["Addresses to try", "要扫描的地址"],
  addresses_hint: ["The scan is quicker if you give the address from the controller's menu, as in 1 or 1-4.", "填入控制器菜单中的地址（如 1 或 1-4），扫描会更快。"],
  baud: ["Baud rate", "波特率"], baud_usual: ["The usual ones", "常用波特率"], baud_all: ["All (slow)", "全部（较慢）"],
  scan: ["Scan", "扫描"], scan_refused: ["The scan cannot start.", "无法开始扫描。"], resume: ["Go on with the last scan", "继续使用上次扫描"],

  scan_title: ["Scan of the line", "扫描线路"], scan_progress: ["{} of {} addresses tried", "已扫描 {} 个地址，共 {} 个"],
  scan_slow: ["This can take a few minutes, as each address is tried at each baud rate.", "每种波特率都要逐个地址尝试，可能需要几分钟。"],
  scan_failed: ["The port cannot be used.", "无法使用此端口。"], scan_again: ["Scan again", "重新扫描"],
  scan_failed_advice: ["Check that the adapter is plugged in and that no other program has it. For a converter, check its power, IP address and port.", "请检查适配器是否插好、是否被其他程序占用。如果是串口服务器，请检查其电源、IP 地址和端口。"],
  scan_empty: ["No controller was found. Try these, in this order:", "未找到控制器。请按顺序检查："],
  advice_power: ["Check that the controller is on and awake.", "确认控制器已通电，且未休眠。"],
  advice_swap: ["Swap the A and B wires. Makers disagree about which is which, and it does no harm.", "对调 A、B 两根线。各厂家的标法不一，对调不会损坏设备。"],
  advice_terminals: ["Check that the wires are on the RS-485 terminals, not the CAN ones, and join the signal grounds.", "确认接的是 RS-485 端子而不是 CAN 端子，并连接信号地。"],
  advice_menu: ["Read the address and baud rate in the controller's menu. Go back and enter them.", "在控制器菜单中查看地址和波特率，返回上一步填入。"],
  advice_master: ["Make sure that nothing else polls the same wires.", "确认没有其他主站在轮询同一条线路。"],

  readings_title: ["Do these match the panel?", "读数与面板一致吗？"], address: ["Address {}", "地址 {}"], model: ["Model", "型号"],
  readings_lead: ["These readings are live. Compare them with the controller's own display.", "以下是实时读数，请与控制器显示屏核对。"],
  units: ["Units", "单位"], metric: ["Metric (°C, kPa)", "公制（°C、kPa）"], us: ["US (°F, psi)", "美制（°F、psi）"],
  likely: ["Fits the scan", "与扫描结果相符"], unlikely: ["Other models", "其他型号"], leave_out: ["Leave this one out", "不添加此控制器"],
  unsure: ["The scan is not sure of the model. Check the name on the controller.", "扫描无法确定型号，请核对控制器上的铭牌。"],
  live: ["Live", "实时"], waiting: ["Reading…", "读取中…"], silent: ["No readings", "无读数"], left_out: ["Left out", "不添加"],
  unread: ["It cannot be read as this model. Check the model and the wires.", "无法按此型号读取，请检查型号和接线。"],
  none_chosen: ["Keep at least one controller.", "请至少保留一台控制器。"], they_match: ["They match", "读数一致"],
  watch_refused: ["The readings cannot be changed.", "无法更新读数。"],

  names_title: ["Names and routine tests", "名称与定期试机"], site: ["Name of the site", "站点名称"], label: ["Name of the set", "机组名称"],
  site_hint: ["It begins every notification.", "每条通知都以此开头。"], site_example: ["Harbour pump house", "港口泵房"],
  routine_test: ["Routine test", "定期试机"], no_test: ["None", "无"],
  test_hint: ["The gateway judges each run and says when a test is overdue. It never starts the engine for one.", "网关会判定每次运行是否合格，并在试机逾期时提醒，但不会自行起动发动机。"],
  nfpa110: ["NFPA 110, monthly", "NFPA 110，每月"], nfpa25: ["NFPA 25, weekly", "NFPA 25，每周"],
  en12845: ["EN 12845, weekly", "EN 12845，每周"], gb50974: ["GB 50974, weekly", "GB 50974，每周"],
  rated_power: ["Rated power in kW", "额定功率（kW）"], power_hint: ["From the nameplate. A test's load is judged against it.", "见机组铭牌，用于判定试机负载。"],

  tell_title: ["Who should be told?", "通知谁？"], tell_lead: ["Both are optional. The gateway's page works without them.", "两项均为选填，不填也能使用网关页面。"],
  notify: ["Alarms to a phone", "报警通知"], type: ["Send by", "发送方式"], no_channel: ["Do not send", "不发送"],
  not_a_circuit: ["This is no substitute for a required fire-alarm or safety circuit.", "通知不能代替规定的火灾报警或安全回路。"],
  smtp: ["Mail", "电子邮件"], ntfy: ["ntfy", "ntfy"], telegram: ["Telegram", "Telegram"], pushover: ["Pushover", "Pushover"], webhook: ["Webhook", "Webhook"],
  smtp_url: ["Mail server", "邮件服务器"], smtp_username: ["Mail user name", "邮箱用户名"], smtp_password: ["Mail password", "邮箱密码"],
  smtp_from: ["From", "发件人"], smtp_to: ["To", "收件人"], smtp_to_hint: ["Put commas between addresses.", "多个地址用英文逗号分隔。"],
  smtp_url_hint: ["For port 465, begin with smtps://.", "465 端口请以 smtps:// 开头。"],
  smtp_password_hint: ["Gmail and many others need an app password.", "QQ 邮箱和 163 邮箱请填授权码。"],
  ntfy_url: ["Address of the topic", "主题地址"], ntfy_token: ["Access token", "访问令牌"],
  ntfy_url_hint: ["Choose a name that nobody would guess, and subscribe to it in the ntfy app.", "请取一个别人猜不到的名称，并在 ntfy 应用中订阅。"],
  telegram_token: ["Bot token", "机器人令牌"], telegram_token_hint: ["@BotFather gives you one.", "可向 @BotFather 申请。"], telegram_chat_id: ["Chat ID", "聊天 ID"],
  pushover_token: ["Application token", "应用令牌"], pushover_user: ["User key", "用户密钥"], webhook_url: ["Address to post to", "接收地址"],
  try_notify: ["Send a trial message", "发送测试消息"], notify_ok: ["It was sent. Check that it arrives.", "已发送，请确认是否收到。"],
  notify_failed: ["It was not sent.", "发送失败。"],
  broker: ["MQTT broker", "MQTT 服务器"], broker_url: ["Broker address", "服务器地址"], broker_username: ["Broker user name", "MQTT 用户名"],
  broker_password: ["Broker password", "MQTT 密码"], broker_hint: ["For Home Assistant and the like. Leave it empty if you have none.", "用于 Home Assistant 等系统，没有可留空。"],
  broker_hint_ingress: ["Leave it empty to use Home Assistant's own.", "留空则使用 Home Assistant 自带的服务器。"],
  try_broker: ["Try the broker", "测试连接"], broker_ok: ["The broker works.", "连接成功。"], broker_failed: ["The broker cannot be used.", "连接失败。"],

  save_title: ["Check and save", "确认并保存"], none: ["None", "无"], own_broker: ["Home Assistant's own", "Home Assistant 自带"],
  password: ["Password for the gateway's page", "网关页面的密码"], password_again: ["The password again", "再次输入密码"],
  password_hint: ["At least 8 characters. Your browser will ask for it next, with any user name.", "至少 8 个字符。保存后浏览器会要求输入，用户名可任意填写。"],
  passwords_differ: ["The two passwords differ.", "两次输入的密码不一致。"], save: ["Save and start", "保存并启动"],
  read_only: ["The gateway will only read. It sends no commands to a controller.", "网关只读取数据，不会向控制器发送命令。"],
  save_failed: ["It was not saved.", "保存失败。"],

  saved_title: ["Saved", "已保存"], starting: ["The gateway is starting. Its page will open here.", "网关正在启动，其页面将在此打开。"],
  log_in: ["When you are asked, give any user name and your new password.", "提示登录时，用户名任意填写，密码为刚才设置的密码。"],
  slow_start: ["This is taking too long. The gateway's log will say why.", "启动时间过长，请查看网关日志了解原因。"],
};

/** @param {string} key */
export function knows(key) {
  return Object.hasOwn(WORDS, key);
}

/** @param {string} key @param {...(string | number)} fillings one for each {} */
export function say(key, ...fillings) {
  const words = knows(key) ? WORDS[key][document.documentElement.lang === "zh" ? 1 : 0] : key;
  return words.replaceAll("{}", () => String(fillings.shift()));
}
