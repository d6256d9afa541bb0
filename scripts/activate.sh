# Becomes bin/activate of the conda environment that make install creates. Use it with "source".

deactivate() {
    PATH=$_FEMFG_OLD_PATH
    PS1=$_FEMFG_OLD_PS1
    unset _FEMFG_OLD_PATH _FEMFG_OLD_PS1 VIRTUAL_ENV
    unset -f deactivate
    hash -r 2>/dev/null || true
}

_FEMFG_OLD_PATH=${_FEMFG_OLD_PATH:-$PATH}
_FEMFG_OLD_PS1=${_FEMFG_OLD_PS1-${PS1:-}}
export VIRTUAL_ENV=@PREFIX@
export PATH=$VIRTUAL_ENV/bin:$_FEMFG_OLD_PATH
PS1="(femfg) $_FEMFG_OLD_PS1"
hash -r 2>/dev/null || true
